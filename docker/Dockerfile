# In the checkout:
#   docker build -f docker/Dockerfile -t fdal .
#   mkdir -p results
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/results:/results" fdal
FROM condaforge/miniforge3:25.11.0-0

COPY . /opt/fdal_dolfinx
RUN conda env create --quiet --prefix /opt/fdal --file /opt/fdal_dolfinx/environment.yml \
    && conda clean --quiet --yes --all --force-pkgs-dirs \
    && rm -rf /root/.cache \
    && chmod -R a+rX /opt/fdal_dolfinx \
    && useradd fdal \
    && install -d -m 1777 /results
ENV PATH=/opt/fdal/bin:$PATH

USER fdal
# Compiled forms and kernels are cached under HOME, which must be writable whichever user `--user` names.
ENV HOME=/tmp
WORKDIR /results
CMD ["mpirun", "-n", "2", "python3", "/opt/fdal_dolfinx/demos/ball2d.py", "--output", "ball2d"]
