/* A C host. Nothing in it names FCI:  ./host_c -python -options_file two_flags.opts
   It solves on a cube at ten points per wavelength with an absorbing boundary, on a DMDA. */
#include <petscdmda.h>
#include <petscksp.h>

static PetscErrorCode Assemble(DM da, PetscInt n, Mat A)
{
  const PetscReal kh = 2 * PETSC_PI / 10;
  PetscInt        xs, ys, zs, xm, ym, zm;

  PetscFunctionBeginUser;
  PetscCall(DMDAGetCorners(da, &xs, &ys, &zs, &xm, &ym, &zm));
  for (PetscInt p = 0; p < xm * ym * zm; p++) {
    const MatStencil row = {.i = xs + p % xm, .j = ys + p / xm % ym, .k = zs + p / (xm * ym)};
    MatStencil       columns[7] = {row};
    PetscScalar      values[7]  = {6 - kh * kh};
    PetscInt         count      = 1;

    for (PetscInt side = 0; side < 6; side++) {
      MatStencil next = row;
      PetscInt  *axis = side < 2 ? &next.i : side < 4 ? &next.j : &next.k;

      *axis += side % 2 ? 1 : -1;
      if (*axis < 0 || *axis == n) values[0] -= 1 + PETSC_i * kh; /* Outside, the wave carries on. */
      else columns[count] = next, values[count++] = -1;
    }
    PetscCall(MatSetValuesStencil(A, 1, &row, count, columns, values, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscInt  n = 32;
  PetscReal residual, size;
  DM        da;
  Mat       A;
  Vec       x, b, r;
  KSP       ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-n", &n, NULL));
  PetscCall(DMDACreate3d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, n, n, n,
                         PETSC_DECIDE, PETSC_DECIDE, PETSC_DECIDE, 1, 1, NULL, NULL, NULL, &da));
  PetscCall(DMSetFromOptions(da));
  PetscCall(DMSetUp(da));
  PetscCall(DMCreateMatrix(da, &A));
  PetscCall(Assemble(da, n, A));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecDuplicate(b, &r));
  PetscCall(VecSetRandom(b, NULL));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));

  PetscCall(MatResidual(A, b, x, r));
  PetscCall(VecNorm(r, NORM_2, &residual));
  PetscCall(VecNorm(b, NORM_2, &size));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "relative residual %.1e\n", (double)(residual / size)));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&r));
  PetscCall(MatDestroy(&A));
  PetscCall(DMDestroy(&da));
  PetscCall(PetscFinalize());
  return 0;
}
