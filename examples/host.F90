! A Fortran host. Nothing in it names FCI:  ./host_fortran -python -options_file two_flags.opts
! It solves on a square at ten points per wavelength with an absorbing boundary.
program host
#include <petsc/finclude/petscksp.h>
  use petscksp
  implicit none

  PetscInt, parameter :: n = 100
  PetscReal, parameter :: kh = 0.6283185307179586d0
  PetscScalar, parameter :: minus_one = (-1d0, 0d0)
  PetscInt :: row, first, last, side, i, j
  PetscScalar :: diagonal
  PetscReal :: residual, size
  PetscErrorCode :: ierr
  character(len=40) :: line
  Mat :: A
  Vec :: x, b, r
  KSP :: ksp

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(MatCreate(PETSC_COMM_WORLD, A, ierr))
  PetscCallA(MatSetSizes(A, PETSC_DECIDE, PETSC_DECIDE, n*n, n*n, ierr))
  PetscCallA(MatSetType(A, MATAIJ, ierr))
  PetscCallA(MatSetUp(A, ierr))
  PetscCallA(MatGetOwnershipRange(A, first, last, ierr))
  do row = first, last - 1
    diagonal = 4 - kh**2
    do side = 1, 4
      i = mod(row, n) + merge(2*side - 3, 0, side <= 2)
      j = row/n + merge(2*side - 7, 0, side > 2)
      if (min(i, j) < 0 .or. max(i, j) == n) then
        diagonal = diagonal - cmplx(1d0, kh, kind(kh))  ! Outside, the wave carries on.
      else
        PetscCallA(MatSetValue(A, row, i + n*j, minus_one, INSERT_VALUES, ierr))
      end if
    end do
    PetscCallA(MatSetValue(A, row, row, diagonal, INSERT_VALUES, ierr))
  end do
  PetscCallA(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatCreateVecs(A, x, b, ierr))
  PetscCallA(VecDuplicate(b, r, ierr))
  PetscCallA(VecSet(b, minus_one, ierr))

  PetscCallA(KSPCreate(PETSC_COMM_WORLD, ksp, ierr))
  PetscCallA(KSPSetOperators(ksp, A, A, ierr))
  PetscCallA(KSPSetFromOptions(ksp, ierr))
  PetscCallA(KSPSolve(ksp, b, x, ierr))

  PetscCallA(MatMult(A, x, r, ierr))
  PetscCallA(VecAXPY(r, minus_one, b, ierr))
  PetscCallA(VecNorm(r, NORM_2, residual, ierr))
  PetscCallA(VecNorm(b, NORM_2, size, ierr))
  write (line, '("relative residual ", es7.1, a)') residual/size, new_line('a')
  PetscCallA(PetscPrintf(PETSC_COMM_WORLD, line, ierr))

  PetscCallA(KSPDestroy(ksp, ierr))
  PetscCallA(VecDestroy(x, ierr))
  PetscCallA(VecDestroy(b, ierr))
  PetscCallA(VecDestroy(r, ierr))
  PetscCallA(MatDestroy(A, ierr))
  PetscCallA(PetscFinalize(ierr))
end program host
