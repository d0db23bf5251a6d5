"""Solve what the options describe. The exit status is 0 on success, 1 if a solve failed, and 2 for bad input."""

import logging
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from .. import __version__
from ..errors import FCIError, OutOfMemory, cause_of
from ..hooks import report, warn
from ..linalg.collectives import Collectives
from ..linalg.jit import has_compiler
from ..linalg.memory import set_ceiling
from ..options_database import given
from ..options_table import Settings
from ..plugin.fci import backend_of
from ..plugin.settings import fci_settings, polynomial_settings
from ..runtime import IS_REAL, PETSc
from ..spectrum.rectangle import Contour
from . import HELP_WORDS, VERSION_WORDS
from .compare import compare
from .files.access import inputs
from .jobs import Job, MatrixJob, Operands, PaperJob, describe_memory
from .option_checks import options_files, refuse_stray_words, refuse_unknown_to_solver, unused_options
from .outputs import Outputs
from .precompile import precompile, write_samples
from .settings import OPTION_NAMES, driver_settings, read_settings
from .signals import on_interruption
from .solve import MeasuredKSP, Outcome
from .velocity_job import VelocityJob

_SUCCESS = 0
_SOLVE_FAILED = 1
_BAD_INPUT = 2

_RECEIVERS_SHOWN = 8  # More would bury the rest of the output.


def main(words: Sequence[str] = (), handle_signals: bool = False) -> int:
    """``words`` are those of the command line, which PETSc has read already."""
    if words and given("", "options_left") is None:
        PETSc.Options().setValue("options_left", False)  # The driver says that itself, and not on top of an error.
    try:
        if any(word in VERSION_WORDS for word in words):
            _print_version()
            return _SUCCESS
        if given("", "help") is not None or any(word in HELP_WORDS for word in words):
            _print_help()
            return _SUCCESS
        refuse_stray_words(words, OPTION_NAMES)
        inputs.update(options_files([*os.environ.get("PETSC_OPTIONS", "").split(), *words]))
        settings = read_settings()
        ranks = Collectives(PETSc.COMM_WORLD)
        if not settings["samples"] and not settings["precompile"]:
            has_compiler()  # The forecast of memory counts on Numba being in it.
            return _run(settings, ranks, handle_signals)
        if settings["samples"]:
            write_samples(ranks)
        if settings["precompile"]:
            precompile()
        return _SUCCESS
    except (FCIError, PETSc.Error) as error:
        report(PETSc.COMM_WORLD, cause_of(error) or FCIError(_one_line(error)))
        return _BAD_INPUT
    except MemoryError as error:
        report(PETSc.COMM_WORLD, OutOfMemory(f"out of memory: {str(error) or 'an allocation has failed'}"))
        return _BAD_INPUT
    finally:
        set_ceiling(math.inf)
        inputs.clear()


def _print_version() -> None:
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    PETSc.Sys.Print(f"petsc_fci {__version__}, on PETSc {version} with {'real' if IS_REAL else 'complex'} scalars")


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    """Say, when the first kernel is missing from the cache, what the wait is for."""
    logger = logging.getLogger("petsc_fci.compiling")

    def announce(_: logging.LogRecord) -> bool:
        logger.setLevel(logging.NOTSET)
        PETSc.Sys.Print("compiling kernels for this kind of problem: that takes some seconds, and happens only once")
        return False

    logger.setLevel(logging.INFO)
    logger.addFilter(announce)
    try:
        yield
    finally:
        logger.removeFilter(announce)
        logger.setLevel(logging.NOTSET)


def _print_help() -> None:
    for settings in (driver_settings(), fci_settings(), polynomial_settings()):
        settings.print_help(PETSc.COMM_WORLD)
    PETSc.Sys.Print("Any option of PETSc's KSP works too, such as -ksp_rtol, -ksp_monitor and -ksp_view.")


def _one_line(error: Exception) -> str:
    """Return PETSc's message without its stack frames, and without the rank that starts each line."""
    lines = []
    for line in str(error).splitlines():
        is_frame = "() at " in line
        if not is_frame:
            _, _, after_rank = line.partition("] ")
            lines.append(after_rank or line)
    return "PETSc: " + " ".join(lines)


def _create_job(settings: Settings, ranks: Collectives) -> Job:
    if "matrix" in settings:
        return MatrixJob(settings, ranks)
    if "velocity" in settings:
        return VelocityJob(settings, ranks)
    return PaperJob(settings, ranks)


def _run(settings: Settings, ranks: Collectives, handle_signals: bool) -> int:
    with closing(Outputs(settings, ranks)) as outputs, _announcing_compilation():
        if handle_signals:
            on_interruption(outputs.rescue, first_rank=ranks.rank == 0)
        outputs.open()
        job = _create_job(settings, ranks)
        outputs.spare_inputs()
        for line in job.summary:
            PETSc.Sys.Print(line)
        _solve_all(job, settings, outputs)
        outputs.finish(job)

    unused = unused_options()
    if unused:
        warn(ranks.comm, f"nothing used -{', -'.join(unused)}: misspelt, or meant for another solver?")
    if outputs.report.converged:
        return _SUCCESS
    message = "error: the solve did not converge"
    if "output" in settings:
        message += "; no wavefield was written"
    warn(ranks.comm, message)
    return _SOLVE_FAILED


def _solve_all(job: Job, settings: Settings, outputs: Outputs) -> None:
    solver = None
    for operands in job.operands():
        if solver is None:
            solver = MeasuredKSP(operands)
            refuse_unknown_to_solver()
        else:
            solver.move_on(operands)
        _solve(job, operands, solver, settings, outputs)
        if not operands.is_continued:
            solver.destroy()
            solver = None
        operands.mat.destroy()


def _solve(job: Job, operands: Operands, solver: MeasuredKSP, settings: Settings, outputs: Outputs) -> None:
    """Solve for every right-hand side of one matrix."""
    mat = operands.mat

    solver.set_up()
    memory = solver.memory(lambda: describe_memory(job, operands, solver.ksp, plots="plot" in settings))
    unknowns = mat.getSize()[0] // operands.span
    PETSc.Sys.Print(f"{operands.title}: {unknowns} unknowns, {memory}{operands.remark}")

    width = solver.batch_width(job.rhs_count, operands.budget.batch_bytes)
    for first in range(0, job.rhs_count, width):
        indices = range(first, min(first + width, job.rhs_count))
        bs = [job.rhs(mat, index) for index in indices]
        xs = [mat.createVecRight() for _ in indices]
        for index, b, x, outcome in zip(indices, bs, xs, solver.solve(bs, xs), strict=True):
            _print_outcome(job, index, outcome)
            values = outputs.add(job, operands, index, x, outcome, _contour(solver))
            if outcome.converged:
                _print_receivers(job, values)
            if len(values) > _RECEIVERS_SHOWN and "receiver_output" not in settings:
                PETSc.Sys.Print(
                    f"  and {len(values) - _RECEIVERS_SHOWN} more: -receiver_output FILE.csv saves them all"
                )
            if settings["compare"] and not outputs.report.comparison:
                rtol, _, _, _ = solver.ksp.getTolerances()
                outputs.report.comparison.extend(compare(mat, b, rtol))
        for vec in (*bs, *xs):
            vec.destroy()


def _contour(solver: MeasuredKSP) -> Contour | None:
    """Return the contour of the route in use, if the preconditioner is FCI."""
    backend = backend_of(solver.ksp.getPC())
    if backend is None or backend.latest is None:
        return None
    return backend.latest.contour


def _print_outcome(job: Job, index: int, outcome: Outcome) -> None:
    which = f"right-hand side {index}: " if job.rhs_count > 1 else ""
    verdict = "converged" if outcome.converged else f"FAILED ({outcome.reason})"
    PETSc.Sys.Print(
        f"{which}{verdict} in {outcome.iterations} iterations and {outcome.operator_products} products, "
        f"true residual {outcome.relative_residual:.2e}; "
        f"set-up {outcome.setup_seconds:.2f} s, solve {outcome.solve_seconds:.2f} s"
    )


def _print_receivers(job: Job, values: list[complex]) -> None:
    for point, value in zip(job.receivers[:_RECEIVERS_SHOWN], values, strict=False):
        position = ", ".join(f"{coordinate:g}" for coordinate in point)
        PETSc.Sys.Print(f"  receiver at ({position}): {value:.6e}")
