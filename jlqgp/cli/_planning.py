"""The commands that simulate. Each prints before it writes, so a failed write loses nothing."""

from pathlib import Path
from typing import Literal

from jlqgp import production
from jlqgp.production.files.tables._export import write_metrics, write_schedule

from ._app import app
from ._inputs import (
    parse_service,
    read_line,
    reading_inputs,
    resolve_policy,
)
from ._options import (
    Json,
    MetricsFile,
    Paths,
    PolicyOption,
    Report,
    Schedule,
    Seed,
    Service,
    Status,
)
from ._output import print_json, progress_bar
from ._report import write_report
from ._show_plan import show_plan
from ._show_runs import show_comparison, show_metrics, show_tuned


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
    schedule: Schedule = None,
    figures: MetricsFile = None,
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
    """
    level = parse_service(service)
    with reading_inputs(out, schedule, figures, report) as read:
        line, start = read_line(plant, status)
        rule = None if policy is None else resolve_policy(policy, line)
    with progress_bar() as progress:
        result = production.plan(
            line, rule, start=start, service=level, seed=seed, paths=paths, progress=progress
        )
    print_json(result.to_dict()) if json else show_plan(line, result)
    if out is not None:
        production.write_policy(out, line, result.policy)
    if schedule is not None:
        write_schedule(schedule, line, result.schedule)
    if figures is not None:
        write_metrics(figures, {"plan": result.figures} | result.baselines, "policy")
    if report is not None:
        write_report(report, line, result, start, seed, read)


@app.command
def tune(
    plant: Path,
    /,
    *,
    policy: PolicyOption = "target",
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
    with reading_inputs(out):
        line, start = read_line(plant, status)
        rule = resolve_policy(policy, line)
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
    policy: PolicyOption = "paper",
    status: Status = None,
    figures: MetricsFile = None,
    seed: Seed = 0,
    paths: Paths = None,
    json: Json = False,
) -> None:
    """Evaluate a policy on random paths. target and hedging are tuned first.

    Parameters
    ----------
    plant
        The plant file.
    """
    with reading_inputs(figures):
        line, start = read_line(plant, status)
        rule = resolve_policy(policy, line)
    with progress_bar() as progress:
        result = production.evaluate(
            line, rule, start=start, seed=seed, paths=paths, progress=progress
        )
    name = rule if isinstance(rule, str) else rule.name
    document = {"policy": name} | result.to_dict()
    begin = 0.0 if start is None else float(start.time)
    print_json(document) if json else show_metrics(line, name, result, begin)
    if figures is not None:
        write_metrics(figures, {name: result}, "policy")


@app.command
def compare(
    *plants: Path,
    policy: PolicyOption = "target",
    service: Service = None,
    report: Report = None,
    figures: MetricsFile = None,
    seed: Seed = 0,
    paths: Paths = None,
    json: Json = False,
) -> None:
    """Compare what-if plants with the first: each is tuned, and all meet the same failures.

    Parameters
    ----------
    plants
        The present plant, then one file for each what-if.
    """
    level, lines = parse_service(service), {}
    with reading_inputs(figures, report) as read:
        for number, path in enumerate(plants):
            # A file that is given twice needs a second name.
            repeats = plants[:number].count(path)
            lines[f"{path} ({repeats + 1})" if repeats else str(path)], _ = read_line(path, None)
        # A policy file is checked against every plant, though only one copy is passed on.
        rules = [resolve_policy(policy, line) for line in lines.values()]
    with progress_bar() as progress:
        result = production.compare(
            lines, *rules[:1], service=level, seed=seed, paths=paths, progress=progress
        )
    print_json(result.to_dict()) if json else show_comparison(result)
    if figures is not None:
        write_metrics(figures, result.figures, "plant")
    if report is not None:
        write_report(report, lines, result, None, seed, read)
