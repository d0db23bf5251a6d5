# Builds the C and Fortran hosts against the PETSc in PETSC_DIR, by default Debian's complex one, into OUT.
PETSC_DIR ?= $(lastword $(sort $(wildcard /usr/lib/petscdir/petsc3*/*-complex)))
OUT ?= .
PETSC = $(shell PKG_CONFIG_PATH=$(PETSC_DIR)/$(PETSC_ARCH)/lib/pkgconfig pkg-config --cflags --libs PETSc)

all: $(OUT)/host_c $(OUT)/host_fortran

$(OUT)/host_c: host.c
	mpicc -O2 -o $@ $< $(PETSC) -lm

# For a real PETSc, name it: make real_blocks PETSC_DIR=...
$(OUT)/real_blocks: real_blocks.c
	mpicc -O2 -o $@ $< $(PETSC) -lm

$(OUT)/host_fortran: host.F90
	mpifort -O2 -ffree-line-length-none -o $@ $< $(PETSC)

# PETSc's own Helmholtz example, unmodified, from Debian's libpetsc3.*-dev-examples.
$(OUT)/ex11: $(lastword $(wildcard /usr/share/petsc/*/share/petsc/examples/src/ksp/ksp/tutorials/ex11.c))
	mpicc -O2 -o $@ $< $(PETSC) -lm
