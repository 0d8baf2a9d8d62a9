"""A MkDocs hook that turns formulas into MathML, which a browser typesets with no script."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
SIGN = r"((?:&#x0003D;|&#x00028;|&#x0002C;)</mo>(?:<mspace[^>]*>)?<mo)(?=>&#x02212;|>&#x000B1;)"
# Where a browser would space the converter's output otherwise than TeX does.
SPACING = {
    SIGN: r'\1 form="prefix"',
    r"<mo(?=>&#x0002F;|>&#x0007C;)": '<mo lspace="0" rspace="0" stretchy="false"',
    r"<mi>(ln|cos|sin)</mi>": r'<mo lspace="0.17em" rspace="0.17em">\1</mo>',
    r"<msup>(<mi>[^<]*</mi><mi>&#x0203[23];</mi>)</msup>": r"<mrow>\1</mrow>",  # primes
}


def on_page_content(content, page, **_):
    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if "\\" in mathml:  # The converter passes on a command that it does not know.
            raise PluginError(f"{page.file.src_uri}: cannot typeset {latex}")
        for pattern, spaced in SPACING.items():
            mathml = re.sub(pattern, spaced, mathml)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
