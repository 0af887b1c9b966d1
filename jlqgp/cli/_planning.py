"""The commands that simulate. Each prints before it writes, so a failed write loses nothing."""

from pathlib import Path
from typing import Literal

from .. import production
from ..production._errors import InputError
from ._app import Columns, Dates, Decimal, Json, Seed, Sheet, app, column_map
from ._inputs import Paths, Rule, Service, Status, chance, check_outputs, moment, rule_for, start_up
from ._output import print_json, progress_bar
from ._report import Report, reporter
from ._show_plan import show_plan
from ._show_runs import show_comparison, show_figures, show_replay, show_tuned


@app.command(sort_key=0)
def plan(
    plant: Path,
    /,
    *,
    policy: str | None = None,
    status: Status = None,
    service: Service = None,
    out: Path | None = None,
    report: Report = None,
    csv: Path | None = None,
    figures_csv: Path | None = None,
    seed: Seed = 0,
    paths: Paths = None,
    json: Json = False,
) -> None:
    """Say what rates to run, what that will cost, and how likely a miss is.

    Parameters
    ----------
    plant
        The plant file.
    policy
        The policy to tune (target, hedging, paper), another rule (catch-up, demand, flat-out),
        or a policy file to use as it is. By default target, unless a rule beats it.
    out
        A policy file to write.
    csv
        A CSV file to write the schedule to.
    figures_csv
        A CSV file to write the figures to, with those of the baselines.
    """
    from ..production.files import _export

    level = chance(service)
    check_outputs([out, csv, figures_csv, report], [plant, status])
    line, start = start_up(plant, status)
    rule = None if policy is None else rule_for(policy, line)
    write_report = reporter(report, [plant, status], policy, seed)
    with progress_bar() as progress:
        result = production.plan(
            line, rule, start=start, service=level, seed=seed, paths=paths, progress=progress
        )
    print_json(result.to_dict()) if json else show_plan(line, result)
    if out is not None:
        production.write_policy(out, line, result.policy)
    if csv is not None:
        _export.write_schedule(csv, line, result.schedule)
    if figures_csv is not None:
        _export.write_figures(figures_csv, {"plan": result.figures} | result.baselines, "policy")
    write_report(line, result, start)


@app.command
def tune(
    plant: Path,
    /,
    *,
    policy: Rule = "target",
    objective: Literal["cost", "tracking"] = "cost",
    maintenance: bool = False,
    status: Status = None,
    out: Path | None = None,
    seed: Seed = 0,
    paths: Paths = None,
    json: Json = False,
) -> None:
    """Tune a policy's weights on simulated paths, and write a policy file.

    Parameters
    ----------
    plant
        The plant file.
    objective
        What to minimise: the plant's costs, or the paper's measure of tracking demand.
    maintenance
        Tune each PM interval too.
    out
        The policy file to write.
    """
    check_outputs([out], [plant, status])
    line, start = start_up(plant, status)
    rule = rule_for(policy, line)
    with progress_bar() as progress:
        result = production.tune(
            line,
            rule,
            objective=objective,
            maintenance=maintenance,
            start=start,
            seed=seed,
            paths=paths,
            progress=progress,
        )
    print_json(result.to_dict()) if json else show_tuned(line, result)
    if out is not None:
        production.write_policy(out, line, result.policy)


@app.command
def simulate(
    plant: Path,
    /,
    *,
    policy: Rule = "paper",
    status: Status = None,
    csv: Path | None = None,
    seed: Seed = 0,
    paths: Paths = None,
    json: Json = False,
) -> None:
    """Evaluate a policy on random paths. target and hedging are tuned first.

    Parameters
    ----------
    plant
        The plant file.
    csv
        A CSV file to write the figures to.
    """
    from ..production.files import _export

    check_outputs([csv], [plant, status])
    line, start = start_up(plant, status)
    rule = rule_for(policy, line)
    with progress_bar() as progress:
        result = production.evaluate(
            line, rule, start=start, seed=seed, paths=paths, progress=progress
        )
    name = rule if isinstance(rule, str) else rule.name
    keys = {"policy": name} | result.to_dict()
    print_json(keys) if json else show_figures(line, name, result)
    if csv is not None:
        _export.write_figures(csv, {name: result}, "policy")


@app.command
def replay(
    plant: Path,
    events: Path,
    /,
    *,
    policy: Rule = "paper",
    status: Status = None,
    until: str | None = None,
    out: Path | None = None,
    report: Report = None,
    csv: Path | None = None,
    seed: Seed = 0,
    columns: Columns = None,
    dates: Dates = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    json: Json = False,
) -> None:
    """Follow recorded stops, and no others.

    Parameters
    ----------
    plant
        The plant file.
    events
        A CSV, TSV or xlsx table with time, workstation, event, and duration or end.
    until
        When to stop, in hours or as a date. By default at the horizon.
    out
        A status file to write at that time, for `--status`.
    csv
        A CSV file to write the steps to.
    """
    from ..production.files import _export

    check_outputs([out, csv, report], [plant, events])
    line, start = start_up(plant, status)
    options = {"columns": column_map(columns), "dates": dates, "decimal": decimal, "sheet": sheet}
    stops, rule = production.read_events(events, line, **options), rule_for(policy, line)
    end = moment("--until", until, line)
    if out is not None and (end is None or end >= line.horizon):
        raise InputError("--out writes a status to go on from. Give --until, before the horizon.")
    write_report = reporter(report, [plant, events, status], policy, seed)
    with progress_bar() as progress:
        result = production.replay(
            line, stops, rule, start=start, until=end, seed=seed, progress=progress
        )
    print_json(result.to_dict()) if json else show_replay(line, result)
    if out is not None:
        production.write_status(out, line, result.state)
    if csv is not None:
        _export.write_schedule(csv, line, result.steps)
    write_report(line, result, start)


@app.command
def compare(
    *plants: Path,
    policy: Rule = "target",
    service: Service = None,
    report: Report = None,
    csv: Path | None = None,
    seed: Seed = 0,
    paths: Paths = None,
    json: Json = False,
) -> None:
    """Price what-ifs against the first plant: each is tuned, and all meet the same luck.

    Parameters
    ----------
    plants
        The present plant, then one file for each what-if.
    csv
        A CSV file to write the figures to.
    """
    from ..production.files import _export

    level, lines = chance(service), {}
    check_outputs([csv, report], list(plants))
    for path in plants:
        repeats = sum(name.startswith(str(path)) for name in lines)
        lines[f"{path} ({repeats + 1})" if str(path) in lines else str(path)] = start_up(
            path, None
        )[0]
    rules = [rule_for(policy, line) for line in lines.values()]
    write_report = reporter(report, [*plants], policy, seed)
    with progress_bar() as progress:
        result = production.compare(
            lines, *rules[:1], service=level, seed=seed, paths=paths, progress=progress
        )
    print_json(result.to_dict()) if json else show_comparison(result)
    if csv is not None:
        _export.write_figures(csv, result.figures, "plant")
    write_report(lines, result, None)
