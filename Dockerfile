# docker build -t ltp-hpc .
# docker run --rm -v "$PWD:/data" --user "$(id -u):$(id -g)" ltp-hpc reduce heat2d --order 10 --output reduced.npz
# docker run --rm --entrypoint mpiexec ltp-hpc -n 2 ltp-hpc norm heat2d
ARG DEBIAN=13
FROM debian:${DEBIAN}-slim

COPY . /opt/ltp_hpc
RUN PIP_NO_CACHE_DIR=1 /opt/ltp_hpc/scripts/setup.sh \
    && apt-get clean && rm -rf /var/lib/apt/lists/* \
    && chmod -R a+rX /opt/ltp_hpc \
    && useradd --create-home --uid 1000 ltp \
    && install -d -o ltp -g ltp /data

# Ranks talk through shared memory, by plain copies: a container may not read another process's memory.
# Matplotlib's cache goes where any --user can write.
ENV PATH=/opt/ltp_hpc/.venv/bin:$PATH \
    OMPI_MCA_btl=^tcp,ofi,openib,uct \
    OMPI_MCA_btl_vader_single_copy_mechanism=none \
    OMPI_MCA_smsc=^cma \
    MPLCONFIGDIR=/tmp/matplotlib
USER ltp
WORKDIR /data
ENTRYPOINT ["ltp-hpc"]
CMD ["--help"]
