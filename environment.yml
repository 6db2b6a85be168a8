# What pip cannot supply: PETSc, SLEPc, MPI and a compiler for the kernels. scripts/setup uses it where apt will not do.
#   conda env create -f environment.yml && conda activate driftcell && pip install .
name: driftcell
channels:
  - conda-forge
dependencies:
  - python=3.13 # not the very newest, for which pip may find no wheels
  - pip
  - cxx-compiler
  - binutils # for ar, which the compiler does not bring
  - mpich
  - mpi4py
  - petsc=*=real_*
  - petsc4py>=3.18,<3.27
  - slepc4py
