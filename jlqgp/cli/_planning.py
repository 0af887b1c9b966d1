"""The commands that simulate. Each prints before it writes, so a failed write loses nothing."""

from pathlib import Path
from typing import Literal

from jlqgp import production
from jlqgp.production.files.tables._export import write_metrics, write_schedule, write_shifts
from jlqgp.production.report._headline import verdict

from ._app import app
from ._cautions import list_cautions, repeat_cautions, warn_of_policy
from ._inputs import (
    parse_service,
    read_line,
    read_starts,
    reading_inputs,
    resolve_policy,
)
from ._options import (
    Json,
    MetricsFile,
    Paths,
    PolicyOption,
    PolicyOrUsual,
    Report,
    Schedule,
    Seed,
    Service,
    Status,
    Steps,
)
from ._output import complain, print_json, progress_bar
from ._report import write_report
from ._show_plan import show_plan
from ._show_runs import show_comparison, show_metrics, show_tuned


@app.command(sort_key=0)
def plan(
    plant: Path,
    /,
    *,
    policy: PolicyOrUsual = None,
    status: Status = None,
    service: Service = None,
    out: Path | None = None,
    report: Report = None,
    shifts: Path | None = None,
    schedule: Schedule = None,
    figures: MetricsFile = None,
    seed: Seed = 0,
    paths: Paths = None,
    steps: Steps = None,
    json: Json = False,
) -> None:
    """Say what to run in each shift, what that will cost, and how likely a miss is.

    Parameters
    ----------
    plant
        The plant file.
    out
        A policy file to write.
    shifts
        A CSV file to write each shift's pieces, running hours, maintenance and closing stock to.
    """
    level = parse_service(service)
    with progress_bar() as progress:
        with reading_inputs(out, shifts, schedule, figures, report) as read:
            line, start = read_line(plant, status, progress)
            rule = None if policy is None else resolve_policy(policy, line)
        warn_of_policy(line, rule)
        warnings = list_cautions()
        result = production.plan(
            line,
            rule,
            start=start,
            service=level,
            seed=seed,
            paths=paths,
            steps=steps,
            progress=progress,
        )
    if json:
        print_json({"warnings": warnings} | result.to_dict())
    else:
        repeat_cautions(warnings)
        show_plan(line, result)
    if json and result.better is not None:
        complain(f"warning: {' '.join(verdict(result))}")
    if out is not None:
        production.write_policy(out, line, result.policy)
    if shifts is not None:
        write_shifts(shifts, line, result.shifts)
    if schedule is not None:
        write_schedule(schedule, line, result.schedule)
    if figures is not None:
        write_metrics(figures, {"plan": result.figures} | result.baselines, "policy")
    if report is not None:
        write_report(report, line, result, start, seed, read, warnings)


@app.command
def tune(
    plant: Path,
    /,
    *,
    policy: PolicyOrUsual = None,
    objective: Literal["cost", "tracking"] = "cost",
    maintenance: bool = False,
    status: Status = None,
    out: Path | None = None,
    seed: Seed = 0,
    paths: Paths = None,
    steps: Steps = None,
    json: Json = False,
) -> None:
    """Tune a policy's weights on simulated runs of the line, and write a policy file.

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
    with progress_bar() as progress:
        with reading_inputs(out):
            line, start = read_line(plant, status, progress)
            rule = resolve_policy(policy or ("quota" if line.on_off else "target"), line)
        warn_of_policy(line, rule)
        result = production.tune(
            line,
            rule,
            objective=objective,
            maintenance=maintenance,
            start=start,
            seed=seed,
            paths=paths,
            steps=steps,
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
    """Estimate one policy's cost and risk. target, quota and hedging are tuned first.

    Parameters
    ----------
    plant
        The plant file.
    """
    with progress_bar() as progress:
        with reading_inputs(figures):
            line, start = read_line(plant, status, progress)
            rule = resolve_policy(policy, line)
        warn_of_policy(line, rule)
        result = production.evaluate(
            line, rule, start=start, seed=seed, paths=paths, progress=progress
        )
    name = rule if isinstance(rule, str) else rule.name
    document = {"policy": name} | result.to_dict()
    print_json(document) if json else show_metrics(line, name, result, start)
    if figures is not None:
        write_metrics(figures, {name: result}, "policy")


@app.command
def compare(
    *plants: Path,
    policy: PolicyOrUsual = None,
    status: Status = None,
    service: Service = None,
    report: Report = None,
    figures: MetricsFile = None,
    seed: Seed = 0,
    paths: Paths = None,
    steps: Steps = None,
    json: Json = False,
) -> None:
    """Compare what-if plants with the first: each is tuned, and all meet the same failures.

    Parameters
    ----------
    plants
        The present plant, then one file for each what-if.
    """
    level = parse_service(service)
    lines = {}
    with progress_bar() as progress:
        with reading_inputs(figures, report) as read:
            for number, path in enumerate(plants):
                # A file that is given twice needs a second name.
                repeats = plants[:number].count(path)
                name = f"{path} ({repeats + 1})" if repeats else str(path)
                lines[name], _ = read_line(path, None, progress)
            starts = {} if status is None else read_starts(status, lines)
            # A policy file is checked against every plant, though only one copy is passed on.
            rules = [policy and resolve_policy(policy, line) for line in lines.values()]
        for line, rule in list(zip(lines.values(), rules, strict=True))[:1]:
            warn_of_policy(line, rule)
        warnings = list_cautions()
        result = production.compare(
            lines,
            *rules[:1],
            start=starts or None,
            service=level,
            seed=seed,
            paths=paths,
            steps=steps,
            progress=progress,
        )
    tuned = not isinstance(rules[0], production.Policy)
    if json:
        print_json({"warnings": warnings} | result.to_dict())
    else:
        repeat_cautions(warnings)
        show_comparison(lines, starts, result, tuned)
    if figures is not None:
        write_metrics(figures, result.figures, "plant")
    if report is not None:
        write_report(report, lines, result, starts or None, seed, read, warnings)
