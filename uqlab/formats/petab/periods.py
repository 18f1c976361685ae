"""The periods of experiments as events, whose times and values are parameters of the model.

So all experiments are runs of one model, and can be solved together.
"""

from collections.abc import Mapping, Sequence

from uqlab.formats.petab.conditions import Changes, Picker, Values, formulas_for
from uqlab.formats.petab.plans import Plan
from uqlab.formats.sbml.translation import Translation
from uqlab.parameters.parameter import Parameter
from uqlab.symbolic.event_queue import NEVER
from uqlab.symbolic.expressions import parse
from uqlab.symbolic.system import Jump, Timing

_LOCATION = "the periods of the experiments"


class Periods:
    """Rewrites the model for the `jumps` of these plans.

    Runs begin at the earliest start of any experiment, and each stands still until its own. If
    the model `settles`, a run may carry on from the end of another.
    """

    def __init__(self, parts: Translation, plans: Mapping[str, Plan], *, settles: bool) -> None:
        self.values: dict[str, Values] = {name: {} for name in plans}
        self.before: Values = {}  # in any pre-equilibration
        self.reassigned: list[str] = []  # states that take their initial values again after one
        self._parts = parts
        self._plans = plans
        starts = {name: plan.jumps[0][0] for name, plan in plans.items()}
        earliest = min(starts.values())
        are_staggered = len({*starts.values()}) > 1
        if settles and parts.filler:
            parts.equations[parts.filler] = "0"
        self._start = repr(earliest)
        if are_staggered:
            self._start = self._add_parameter("start_time", earliest, starts)
            for state, rate in parts.equations.items():
                if rate != "0":
                    parts.equations[state] = f"({rate}) if t >= {self._start} else 0"
        if parts.formula.time != "t":
            # A pre-equilibration starts at the model's time 0.
            lag = self._add_parameter("time_lag", 0.0, {})
            self.before[lag] = earliest
            parts.definitions[parts.formula.time] = f"max(t, {self._start}) - {lag}"
        has_jumps = any(changes for plan in plans.values() for _, changes in plan.jumps)
        has_events = any(not jump.alarm for jump in parts.events)
        if has_jumps or (has_events and (settles or are_staggered)):
            self._add_events()

    @property
    def varied(self) -> list[str]:
        """The parameters that any experiment sets."""
        settings = [self.before, *self.values.values()]
        return [*dict.fromkeys(name for values in settings for name in values)]

    def _add_parameter(self, stem: str, default: float, values: Mapping[str, float]) -> str:
        name = self._parts.fresh(stem)
        self._parts.parameters[name] = Parameter(default, fixed=True)
        for experiment, value in values.items():
            self.values[experiment][name] = value
        return name

    def _add_state(self, stem: str, initial: int) -> str:
        name = self._parts.fresh(stem)
        self._parts.equations[name] = "0"
        self._parts.initial[name] = str(initial)
        return name

    def _add_events(self) -> None:
        """A state counts the periods that have begun, so that a restart repeats none."""
        parts = self._parts
        counter = self._add_state("period", 0)
        self.reassigned.append(counter)
        timings = [jump.timing for jump in parts.events if jump.timing]
        has_queue = any(timing.delay or timing.priority for timing in timings)
        timing = Timing("a period", priority=parse(NEVER, _LOCATION)) if has_queue else None
        events = []
        for number in range(1, 1 + max(len(plan.jumps) for plan in self._plans.values())):
            jumps = {
                name: plan.jumps[number - 1]
                for name, plan in self._plans.items()
                if number <= len(plan.jumps)
            }
            time = self._start
            if number > 1:
                times = {name: moment for name, (moment, _) in jumps.items()}
                time = self._add_parameter(f"period_{number}_time", NEVER, times)
            values = self._values(number, {name: changes for name, (_, changes) in jumps.items()})
            event = _event(f"t >= {time} and {counter} < {number}", values | {counter: str(number)})
            events.append(event._replace(timing=timing))
        if any(not jump.alarm for jump in parts.events):
            waiting = parts.fresh("period_is_due")
            due = [f"{counter} < 1", *(f"({event.trigger.text})" for event in events[1:])]
            parts.definitions[waiting] = " or ".join(due)
            parts.events = self._held_back(parts.events, waiting)
        parts.events = [*events, *parts.events]

    def _values(self, number: int, changes: Mapping[str, Changes]) -> dict[str, str]:
        """The states after the start of a period, for its `changes` in each experiment."""
        parts = self._parts
        pickers = {}
        for target in dict.fromkeys(name for theirs in changes.values() for name in theirs):
            formulas = formulas_for(target, changes.values())
            pickers[target] = Picker.added_to(parts, f"period_{number}_{target}", formulas)
        for experiment, theirs in changes.items():
            for target, setting in theirs.items():
                self.values[experiment] |= pickers[target].values_for(setting)
        new = {
            target: f"{picker.chosen} if {picker.name} else {target}"
            for target, picker in pickers.items()
        }
        values = {target: text for target, text in new.items() if target not in parts.amounts}
        # Unlike an event of SBML, a new size of a compartment leaves concentrations as they are.
        for species, (amount, volume) in parts.amounts.items():
            picked = [pickers[name].name for name in (species, volume) if name in pickers]
            if picked:
                product = f"({new.get(species, species)})*({new.get(volume, volume)})"
                values[amount] = f"{product} if {' + '.join(picked)} else {amount}"
        return values

    def _held_back(self, events: Sequence[Jump], waiting: str) -> list[Jump]:
        """While a period is `waiting` to begin, the model's triggers stay as they were last seen.

        States remember that, and so it also carries over from a pre-equilibration.
        """
        held = []
        trackers = []
        for number, event in enumerate(events, 1):
            if event.alarm:
                held.append(event)
                continue
            seen = self._add_state(f"trigger_{number}", int(not event.armed))
            trigger = f"({seen} > 0) if {waiting} else ({event.trigger.text})"
            location = event.timing.name if event.timing else _LOCATION
            held.append(event._replace(trigger=parse(trigger, location), armed=False))
            trackers.append(_event(f"({trigger}) and {seen} < 1", {seen: "1"}))
            trackers.append(_event(f"not ({trigger}) and {seen} > 0", {seen: "0"}))
        return [*held, *trackers]


def _event(trigger: str, values: Mapping[str, str]) -> Jump:
    formulas = {name: parse(text, _LOCATION) for name, text in values.items()}
    return Jump(parse(trigger, _LOCATION), formulas, armed=True, is_rearmed=True)
