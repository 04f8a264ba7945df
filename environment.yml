# The FEniCS project's build of DOLFINx, with all that the tests and the demos use.
name: dolfinx-hp2l
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  # The default may pair BLIS with netlib's unoptimised LAPACK.
  - libblas=*=*openblas
  - slepc4py
  - dolfinx_mpc
  - python-gmsh
  - h5py=*=mpi*
  - numba
  - scipy
  - matplotlib-base
  - pip
