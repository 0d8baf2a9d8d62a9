"""`fem-adjoint-fp evacuate`: what it says before and after a run."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from ..crowds.evacuate import FIGURE, PLAN_FIGURE, Job, preview
from ..crowds.evacuation import LAST_PERSON, Evacuation
from ..output.folder import SERIES
from .arguments import given
from .terminal import say


def prepare(options: Namespace) -> Callable[[], None]:
    if options.dry_run:
        measures = preview(given(options), options.plan, options.out, options.max_vertices)
        return lambda: _report_preview(measures, options)
    job = Job(options.out, options.max_time, options.overwrite, options.error_estimate)
    job.prepare(given(options), options.plan, options.max_vertices, options.resume)
    return lambda: _run(job, options)


def _report_preview(measures: dict[str, Any], options: Namespace) -> None:
    _report_start(measures, 0)
    if measures["trapped"]:
        say(f"{measures['trapped']:.4g} people are trapped: no way leads from them to an exit.")
    say(f"Nothing was run. Look at {options.out / PLAN_FIGURE}.")


def _run(job: Job, options: Namespace) -> None:
    evacuation, folder = job.evacuation, options.out
    _report_start(evacuation.survey.report(evacuation.crowd.rho), evacuation.crowd.time)
    try:
        job.run()
        _report_end(evacuation, job.summary)
        if options.error_estimate:
            _report_error(job)
    except KeyboardInterrupt as interruption:
        cause = str(interruption) or "the run was not finished"
        raise KeyboardInterrupt(f"{cause}; --resume goes on") from None
    say(f"Look at {folder / FIGURE}, or open {folder / SERIES} in ParaView.")


def _report_start(measures: dict[str, Any], time: float) -> None:
    say(f"The walkable area is {measures['area']:.6g} m², on {measures['vertices']:,} vertices.")
    for name, width in measures["exit_widths"].items():
        say(f"  {width:8.2f} m is the width of {name}")
    say(
        f"{measures['people']:.6g} people are inside at {time:.4g} s, at a density of up to "
        f"{measures['start_density']:.3g} people/m²."
    )


def _report_end(evacuation: Evacuation, summary: dict[str, Any]) -> None:
    time = evacuation.crowd.time
    if summary["evacuation_time"] is not None:
        say(f"After {time:.1f} s, under {LAST_PERSON} of those who can leave is left.")
    elif not evacuation.is_over:
        say(f"Stopped at {time:.1f} s with {summary['remaining']:.1f} inside.")
        say("--resume goes on, with a later --max-time or none.")
    elif evacuation.shut_in >= LAST_PERSON:
        say(f"There is no evacuation time: by {time:.1f} s, exits have closed on people for good.")
    else:
        say("There is no evacuation time: nobody can leave.")
    rows = [(people, f"left through {name}") for name, people in summary["exits"].items()]
    for name, people in summary.get("entrances", {}).items():
        rows.append((people, f"came in through {name}"))
    for name, counted in summary.get("counters", {}).items():
        rows.append(
            (counted["people"], f"crossed {name}, at most {counted['peak_flow']:.2f} a second")
        )
    if summary.get("outside", 0) >= 0.05:
        rows.append((summary["outside"], "wait outside"))
    if summary["trapped"]:
        rows.append((summary["trapped"], "are trapped"))
    for people, what in rows:
        say(f"  {people:8.1f} {what}")
    say(f"The peak density was {summary['peak_density']:.2f} people/m².")


def _report_error(job: Job) -> None:
    summary = job.estimate()
    if summary["error_estimate"] is not None:
        second = summary["second_mesh"]
        say(
            f"On a second mesh of {second['vertices']:,} vertices the time is "
            f"{second['evacuation_time']:.1f} s, a difference of {second['difference']:+.2f} s."
        )
        say(f"The error estimate is ±{summary['error_estimate']:.2f} s, for the numerics alone.")
    elif "second_mesh" in summary:
        say("There is no error estimate: on a second mesh the exits close before all are out.")
    else:
        say("There is no error estimate without an evacuation time.")
