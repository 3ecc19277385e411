# DOLFINx with hypre, and all that the library, its mesh readers and its tests need. The make targets
# and docker/Dockerfile build this. By hand, in the checkout: conda env create -f environment.yml
name: fdal
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11.0
  - petsc=3.25.4=real*  # the real builds have hypre and MUMPS
  - petsc4py=3.25.4
  - hypre=3.1.0
  - mpich=5.0.1
  - mpi4py=4.1.2
  # Left free, the solver may take BLIS with the reference LAPACK, which factors far more slowly.
  - libblas=*=*openblas
  - libopenblas=0.3.34
  - cffi=2.1.1
  - numpy=2.5.4
  - scipy=1.18.1
  - meshio=5.3.5
  - h5py=3.16.0
  - igl=2.6.1
  - matplotlib-base=3.11.2
  - psutil=7.2.2
  - threadpoolctl=3.7.0
  - python-gmsh=4.15.2
  - pytest=9.1.1
  - pytest-xdist=3.8.0
  # These two only save space. Gmsh's CAD kernel would bring VTK and Qt, and the compiler's newer
  # system roots hold 0.4 GB of locales.
  - occt=*=novtk*
  - sysroot_linux-64=2.17
  - pip
  - pip:
      - vtk==9.7.2  # half the size of conda-forge's, which needs Qt
      - --editable .
