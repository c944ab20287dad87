"""Solve a problem from many starts. With no PROBLEM.py, solve a built-in one."""

import argparse
import functools
import json
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

import qfpjax as qfp
from qfpjax._batch_api import make_job
from qfpjax._bulk.job import Resources
from qfpjax._cli.cache import OFF_SWITCH, compilation_cache
from qfpjax._cli.problem_file import describe_error, read_problem
from qfpjax._cli.results_file import written
from qfpjax._cli.summary import Summary, as_text
from qfpjax._explain import explanation

ALL_SOLVED, SOME_UNSOLVED, WRONG_CALL, FAILED, INTERRUPTED = 0, 1, 2, 3, 130

_DEMO = Path(__file__).with_name("demo.py")
_PLOTTED_MEMBERS, _PLOTTED_STEPS = 256, 2000
_METHODS: dict[str, Any] = {
    "extrapolated": qfp.Extrapolated(),
    "parallel": qfp.Parallel(),
    "cyclic": qfp.Cyclic(),
    "most-violated": qfp.MostViolated(),
    **{f"eremin{variant}": qfp.Eremin(variant) for variant in (1, 2, 3)},
    "divergent-series": qfp.DivergentSeries(),
    "ellipsoid": qfp.Ellipsoid(),
    "level": qfp.Level(),
}
_GROUPED = {"block-iterative": qfp.BlockIterative, "string-averaged": qfp.StringAveraged}
_METHOD_NAMES = [*_METHODS, *_GROUPED]
_DEFAULT_GROUPS = 4
_EPILOG = """PROBLEM.py defines `constraints`, an `objective` or both; `shape` (of x) or `starts`;
and optionally `bounds`, `args`, `in_axes` and `maximize`. Exit codes: 0 all solved, 1 some
unsolved, 2 a wrong call or a mistake in the file, 3 could not write, 130 interrupted."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qfpjax", description=__doc__, epilog=_EPILOG, allow_abbrev=False
    )
    add = parser.add_argument
    add("problem", nargs="?", type=Path, default=_DEMO, metavar="PROBLEM.py")
    add(
        "--starts",
        metavar="COUNT|FILE",
        help="a count, or a .npy, .npz or CSV file; default: the problem's own, or 4096",
    )
    add("--seed", type=int, default=0, help="of the random starts; default 0")
    add("--method", choices=_METHOD_NAMES, metavar="NAME", help=", ".join(_METHOD_NAMES))
    add("--groups", type=int, metavar="N", help=f"blocks or strings; default {_DEFAULT_GROUPS}")
    add("--superiorize", action="store_true", help="only nudge the method down the objective")
    add("--tol", type=float, help="default 1e-6, or 1e-4 in float32; less for small rows")
    add("--max-steps", type=int, metavar="N", help="default 100000")
    add("--no-fallback", action="store_true", help="stop after the first attempt")
    add("--explain", action="store_true", help="say what is read of each row, and solve nothing")
    add("--precision", choices=["float32", "float64"], default="float64", help="default float64")
    add("--out", type=Path, metavar="FOLDER", help="save results here; the same command resumes")
    add("--chunk-size", type=int, metavar="N", help="members per saved chunk")
    add("--summary", type=Path, metavar="FILE.json", help="also write the summary as JSON")
    add("--csv", type=Path, metavar="FILE.csv", help="also write the results, a row a member")
    add("--plot", type=Path, metavar="FILE.png", help="draw violation against steps")
    add("--no-cache", action="store_true", help=f"keep no compiled code; or set {OFF_SWITCH}=1")
    add("--version", action="version", version=f"qfpjax {qfp.__version__}")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    jax.config.update("jax_enable_x64", options.precision == "float64")
    solving = False
    try:
        _check_outputs(options)
        problem = read_problem(options.problem, options.starts, options.seed)
        problem |= {"method": _method(options, problem), "tol": options.tol}
        problem |= {"max_steps": options.max_steps}
        if options.no_fallback:
            problem["fallback"] = False
        # Only now, since the problem file may have configured a cache of its own.
        with compilation_cache(wanted=not options.no_cache):
            job = make_job(
                **problem,
                resources=Resources(chunk_size=options.chunk_size, progress=True, out=options.out),
            )
            if not job.batch.size:
                raise ValueError("There are no starts; --starts must give at least one.")
            if options.explain:
                print(explanation(lambda **changes: make_job(**problem, **changes).batch.call))
                return ALL_SOLVED
            solving = True
            return _run(job, problem, options)
    except KeyboardInterrupt:
        resume = (
            f" Finished chunks are in {options.out}; repeat the command to go on."
            if options.out
            else ""
        )
        print(f"qfpjax: interrupted.{resume}", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        print(f"qfpjax: {describe_error(error, options.problem)}", file=sys.stderr)
        return FAILED if solving and not isinstance(error, TypeError | ValueError) else WRONG_CALL


def _method(options: argparse.Namespace, problem: dict[str, Any]) -> Any:
    """A superiorized method takes the objective out of the problem."""
    method: Any
    if options.method in _GROUPED:
        groups = _DEFAULT_GROUPS if options.groups is None else options.groups
        method = _GROUPED[options.method](groups)
    elif options.groups is None:
        method = _METHODS.get(options.method)
    else:
        raise ValueError(f"--groups goes with --method {' or '.join(_GROUPED)}.")
    if not options.superiorize:
        return method
    if not callable(problem.get("objective")) or problem.get("maximizing"):
        raise ValueError("--superiorize needs an `objective` that is a function to be lowered.")
    return qfp.Superiorized(problem.pop("objective"), method)


def _check_outputs(options: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after hours."""
    outputs = {"--summary": options.summary, "--csv": options.csv, "--plot": options.plot}
    for flag, path in outputs.items():
        if path and (path.is_dir() or not (path.parent.is_dir() or path.parent == options.out)):
            raise ValueError(f"{flag}: {path} must be a file in a folder that exists.")
    inputs = [Path(name).resolve() for name in (options.problem, options.starts) if name]
    if options.csv and options.csv.resolve() in inputs:
        raise ValueError(f"--csv: {options.csv} is an input, and would be lost. Name another file.")
    if options.plot:
        from qfpjax.plot import plt

        plt.switch_backend("agg")
        if (
            options.plot.suffix.lstrip(".").lower()
            not in plt.figure().canvas.get_supported_filetypes()
        ):
            raise ValueError(f"--plot: {options.plot} must end in .png, .pdf or .svg.")


def _gathered(table: Path | None, chunks: Iterable[qfp.Solution]) -> Summary:
    if table is None or jax.process_index() != 0:
        return Summary(chunks)
    with table.open("w", encoding="utf-8", newline="") as file:
        return Summary(written(chunks, file))


def _run(job: Any, problem: dict[str, Any], options: argparse.Namespace) -> int:
    warmed_up = options.problem == _DEMO and options.out is None
    if warmed_up:  # the built-in job is so short that compiling would be all of its time
        make_job(**problem, resources=Resources(chunk_size=options.chunk_size)).first(
            job.chunk_size()
        )
    began = time.perf_counter()
    totals = job.run(functools.partial(_gathered, options.csv))
    summary = totals.as_dict(time.perf_counter() - began, job.resumed)
    if jax.process_index() == 0:
        print(as_text(summary, warmed_up))
        if options.summary:
            options.summary.write_text(json.dumps(summary, indent=1) + "\n")
    if options.plot:
        from qfpjax.plot import violations

        steps = max(1, min(totals.most_steps, _PLOTTED_STEPS))
        sample = make_job(**problem, history=steps, records_x=False).first(_PLOTTED_MEMBERS)
        if jax.process_index() == 0:
            axes = violations(sample, tol=options.tol)
            axes.figure.savefig(options.plot, dpi=150)  # type: ignore[union-attr]
    return ALL_SOLVED if summary["solved"] == summary["members"] else SOME_UNSOLVED
