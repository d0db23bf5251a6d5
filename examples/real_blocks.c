/* A Helmholtz problem in real numbers, for a PETSc with real scalars:  ./real_blocks -python -options_file two_flags.opts
   A DMDA holds the real and the imaginary part of the field on a square, which is damped towards its edges. */
#include <petscdmda.h>
#include <petscksp.h>

static PetscErrorCode AddPoint(Mat A, PetscInt n, PetscInt i, PetscInt j)
{
  const PetscReal kh = 2 * PETSC_PI / 10, edge = PetscMin(PetscMin(i, n - 1 - i), PetscMin(j, n - 1 - j));
  const PetscReal damping = 2 * kh * kh * PetscSqr(PetscMax(0, 1 - edge / 15));

  PetscFunctionBeginUser;
  for (PetscInt c = 0; c < 2; c++) { /* The block is [[Re, -Im], [Im, Re]], with Im = -damping. */
    const MatStencil  row       = {.i = i, .j = j, .c = c};
    const MatStencil  columns[] = {row, {.i = i, .j = j, .c = 1 - c}, {.i = i - 1, .j = j, .c = c}, {.i = i + 1, .j = j, .c = c},
                                   {.i = i, .j = j - 1, .c = c}, {.i = i, .j = j + 1, .c = c}};
    const PetscScalar values[]  = {4 - kh * kh, c ? -damping : damping, -1, -1, -1, -1};

    for (PetscInt k = 0; k < 6; k++) {
      if (PetscMin(columns[k].i, columns[k].j) < 0 || PetscMax(columns[k].i, columns[k].j) == n) continue;
      PetscCall(MatSetValuesStencil(A, 1, &row, 1, &columns[k], &values[k], INSERT_VALUES));
    }
  }
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscInt  n = 100, xs, ys, xm, ym;
  PetscReal misfit;
  DM        da;
  Mat       A;
  Vec       x, b;
  KSP       ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(DMDACreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, n, n, PETSC_DECIDE,
                         PETSC_DECIDE, 2, 1, NULL, NULL, &da));
  PetscCall(DMSetUp(da));
  PetscCall(DMCreateMatrix(da, &A));
  PetscCall(DMDAGetCorners(da, &xs, &ys, NULL, &xm, &ym, NULL));
  for (PetscInt p = 0; p < xm * ym; p++) PetscCall(AddPoint(A, n, xs + p % xm, ys + p / xm));
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSetRandom(b, NULL));
  PetscCall(VecNormalize(b, NULL));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));

  PetscCall(VecScale(b, -1));
  PetscCall(MatMultAdd(A, x, b, b));
  PetscCall(VecNorm(b, NORM_2, &misfit));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "relative residual %.1e\n", (double)misfit));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(DMDestroy(&da));
  PetscCall(PetscFinalize());
  return 0;
}
