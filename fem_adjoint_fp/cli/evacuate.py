"""`fem-adjoint-fp evacuate`: its options as a scenario, and its report."""

from argparse import Namespace
from collections.abc import Callable

from ..crowds import evacuate
from ..crowds.evacuation import LAST_PERSON, Evacuation
from ..crowds.scenario import Scenario
from ..output.folder import SERIES
from .terminal import say


def prepare(options: Namespace) -> Callable[[], None]:
    scenario = Scenario.from_stored(vars(options))  # The stored keys are the options' names.
    evacuation = evacuate.prepare(
        scenario, options.plan, options.out, options.max_vertices, options.overwrite, options.resume
    )
    return lambda: _run(evacuation, options)


def _run(evacuation: Evacuation, options: Namespace) -> None:
    folder, crowd = options.out, evacuation.crowd
    say(f"{crowd.mass:.6g} people are inside at {crowd.time:.4g} s, on {crowd.V.dim():,} vertices.")
    try:
        summary = evacuate.complete(evacuation, folder, options.overwrite, options.max_time)
    except KeyboardInterrupt as interruption:
        raise KeyboardInterrupt(f"{interruption}; --resume goes on") from None
    if evacuation.is_over:
        say(f"After {crowd.time:.1f} s, under {LAST_PERSON} of those who can leave is left.")
    else:
        say(f"Stopped at {crowd.time:.1f} s with {summary['remaining']:.1f} inside.")
        say("--resume goes on, with a later --max-time or none.")
    for name, people in summary["exits"].items():
        say(f"  {people:8.1f} left through {name}")
    if summary["trapped"]:
        say(f"  {summary['trapped']:8.1f} are trapped")
    say(f"The peak density was {summary['peak_density']:.2f} people/m².")
    say(f"Look at {folder / evacuate.FIGURE}, or open {folder / SERIES} in ParaView.")
