"""A short account of what the walk finds in a model, and of the steps that it will take."""

from collections.abc import Iterator

from jaxsde.method import Request
from jaxsde.walk import Walk
from jaxsde.walk.blocks import describe_blocks, runs_apart
from jaxsde.walk.course import Course
from jaxsde.walk.goals import Goal, Tube
from jaxsde.walk.steps.choice import find_steps
from jaxsde.walk.steps.linear.paths import find_linear_model
from jaxsde.walk.structure.layers import find_layers
from jaxsde.walk.structure.model import Model
from jaxsde.walk.structure.sources import trace_sources
from jaxsde.walk.structure.stated import Stated

Lines = Iterator[tuple[str, str]]


def account(walk: Walk, request: Request) -> str:
    lines = list(_lines(walk, request))
    width = max(len(topic) for topic, _ in lines) + 1
    return "\n".join(f"{topic + ':':<{width}} {text}" for topic, text in lines)


def _lines(walk: Walk, request: Request) -> Lines:
    form = request.model
    yield "state", f"{form.dimension:,} coordinate{'s' * (form.dimension > 1)}"
    whole = []  # what `sample` does, if that is not one walk of the whole state
    if walk.shortcuts and find_linear_model(form):
        whole = ["the model is linear, so one Gaussian step reaches each requested time"]
    elif runs := runs_apart(walk, request):
        heading, *families = describe_blocks(runs)
        pairs = zip(families, runs, strict=True)
        whole = [heading, *(f"{name}: {_steps(run.run.plan.course)}" for name, run in pairs)]
    try:
        model = Model(Stated(trace_sources(form), form, request.x0), walk.flatten)
    except ValueError as refusal:
        yield from (("sample", line) for line in whole or [f"refused. {refusal}"])
        yield "first_exit, tube", f"refused. {refusal}"
        return
    yield from (("structure", finding) for finding in model.coordinates.reduction.findings)
    charts = zip(model.names, model.coordinates.charts, strict=True)
    if moved := [chart.name.format(x=x) for x, chart in charts if chart.name != "{x}"]:
        yield "charts", ", ".join(moved[:8]) + ", ..." * (len(moved) > 8)
    found: dict[tuple[str, str], None] = {}
    steps = []
    for topic, goal in (("sample", Goal), ("first_exit, tube", Tube)):
        try:
            course = Course(find_steps(model, walk.shortcuts, goal), goal)
        except ValueError as refusal:
            steps.append((topic, f"refused. {refusal}"))
        else:
            found |= dict.fromkeys(_findings(course))
            steps.append((topic, _steps(course)))
    yield from found
    yield from [*(("sample", line) for line in whole), steps[1]] if whole else steps


def _findings(course: Course) -> Lines:
    model = course.model
    for offset in model.coordinates.offsets:
        target, driver = model.names[offset.target], model.names[offset.driver]
        yield "second chart", f"in sample, {target} without the noise it shares with {driver}"
    for trap in model.traps:
        (level,) = model.stated.facts.guess([trap.value])
        others = [model.names[j] for j in trap.held if j != trap.coordinate]
        stopped = f", which stops {', '.join(others)}" * bool(others)
        yield "absorption", f"{model.names[trap.coordinate]} at {level + 0.0:g}{stopped}"
    if course.switches_in_time:
        yield "time", "the model may jump in time; each jump is stepped over"
    for kind in course.jumps.kinds:
        how = "thinned on each step's box" if course.jumps.reads_state else "timed in advance"
        yield f"events[{kind}]", f"a jump, {how}"
    for kind in course.resets.boundaries:
        yield f"events[{kind}]", "a reset, found as an exit is"


def _steps(course: Course) -> str:
    if not course.model.dimension:
        return "nothing moves between events"
    steps = [course.leap.description] if course.leap else []
    if course.ball:
        steps.append(f"balls ({find_layers(course.model)})")
    return "; otherwise ".join(steps)
