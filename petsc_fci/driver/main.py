"""Solve what the options describe. The exit status is 0 on success, 1 if a solve failed, and 2 for bad input."""

from collections.abc import Sequence
from contextlib import closing

from ..errors import FCIError, cause_of
from ..hooks import report, warn
from ..linalg.collectives import Collectives
from ..options_table import Settings, given
from ..plugin.fci import backend_of
from ..plugin.settings import fci_settings, polynomial_settings
from ..runtime import PETSc
from .compare import compare
from .jobs import Job, Operands, create_job
from .option_checks import refuse_solver_misspellings, refuse_stray_words, unused_options
from .outputs import Outputs
from .settings import DRIVER_OPTIONS, read_settings
from .signals import on_interruption
from .solve import Solver

_RECEIVERS_SHOWN = 8


def main(words: Sequence[str] = (), handle_signals: bool = False) -> int:
    """``words`` are those of the command line, which PETSc has read already."""
    if words and given("", "options_left") is None:
        PETSc.Options().setValue("options_left", False)  # The driver says that itself, and not on top of an error.
    try:
        refuse_stray_words(words, [option.name for option in DRIVER_OPTIONS])
        if given("", "help") is not None or {"-help", "-h", "--help"} & set(words):
            settings = Settings("Driver (python -m petsc_fci)", "", DRIVER_OPTIONS)
            for table in (settings, fci_settings(), polynomial_settings()):
                table.print_help(PETSc.COMM_WORLD)
            PETSc.Sys.Print("Any option of PETSc's KSP works too, such as -ksp_rtol, -ksp_monitor and -ksp_view.")
            return 0
        return _run(read_settings(), Collectives(PETSc.COMM_WORLD), handle_signals)
    except (FCIError, PETSc.Error) as error:
        report(PETSc.COMM_WORLD, cause_of(error) or FCIError(_one_line(error)))
        return 2


def _one_line(error: Exception) -> str:
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines() if "() at " not in line]
    return "PETSc: " + " ".join(lines)


def _run(settings: Settings, ranks: Collectives, handle_signals: bool) -> int:
    with closing(Outputs(settings, ranks)) as outputs:
        if handle_signals:
            on_interruption(outputs.rescue, ranks.rank == 0)
        outputs.open()
        job = create_job(settings, ranks)
        for line in job.summary:
            PETSc.Sys.Print(line)
        converged = all([_solve(job, operands, settings, outputs) for operands in job.operands()])  # noqa: C419
        if written := outputs.finish(job, converged):
            print("wrote " + ", ".join(written), flush=True)
    if unused := unused_options():
        warn(ranks.comm, f"nothing used -{', -'.join(unused)}: misspelt, or meant for another solver?")
    if not converged:
        warn(ranks.comm, "error: the solve did not converge" + "; no wavefield was written" * ("output" in settings))
    return 0 if converged else 1


def _solve(job: Job, operands: Operands, settings: Settings, outputs: Outputs) -> bool:
    """Solve for every right-hand side of one matrix."""
    say, mat, converged = PETSc.Sys.Print, operands.mat, True
    size = f"{mat.getSize()[0] // operands.span} unknowns, up to {operands.budget.gibibytes:.2g} GiB"
    say(f"{operands.title}: {size}{operands.remark}")
    solver = Solver(operands)
    refuse_solver_misspellings()
    for index in range(job.counts[1]):
        b, x = job.rhs(mat, index), mat.createVecRight()
        outcome = solver.solve(b, x)
        converged &= outcome.converged
        verdict = "converged" if outcome.converged else f"FAILED ({outcome.reason})"
        say(
            f"{f'right-hand side {index}: ' * (job.counts[1] > 1)}{verdict} in {outcome.iterations} iterations and "
            f"{outcome.operator_products} products, true residual {outcome.relative_residual:.2e}; "
            f"set-up {outcome.setup_seconds:.2f} s, solve {outcome.solve_seconds:.2f} s"
        )
        backend = backend_of(solver.ksp.getPC())
        values = outputs.add(
            job, operands, index, x, outcome, backend.current.selector.route().contour if backend else None
        )
        for point, value in zip(job.receivers[:_RECEIVERS_SHOWN], values if outcome.converged else (), strict=False):
            say(f"  receiver at ({', '.join(f'{part:g}' for part in point)}): {value:.6e}")
        if len(values) > _RECEIVERS_SHOWN and "receiver_output" not in settings:
            say(f"  and {len(values) - _RECEIVERS_SHOWN} more: -receiver_output FILE.csv saves them all")
        if settings["compare"] and not outputs.comparison:
            outputs.comparison = compare(mat, b, solver.ksp.getTolerances()[0])
        b.destroy()
        x.destroy()
    solver.destroy()
    mat.destroy()
    return converged
