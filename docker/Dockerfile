# In the checkout:
#   docker build -f docker/Dockerfile -t fdal .
#   mkdir -p results
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/results:/results" fdal
FROM dolfinx/dolfinx:v0.11.0

COPY . /opt/fdal_dolfinx
# No [binary] or [gmsh] extra: DOLFINx, PETSc, MPI and Gmsh are the image's own.
RUN python3 -m pip install --no-cache-dir "/opt/fdal_dolfinx[vtk]" \
    && chmod -R a+rX /opt/fdal_dolfinx \
    && useradd fdal \
    && install -d -m 1777 /results

USER fdal
# Compiled forms and kernels are cached under HOME, which must be writable whichever user `--user` names.
ENV HOME=/tmp
WORKDIR /results
CMD ["mpirun", "-n", "2", "python3", "/opt/fdal_dolfinx/demos/ball2d.py", "--output", "ball2d"]
