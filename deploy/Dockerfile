# From the repository's root: docker build -f deploy/Dockerfile -t rlwsweep .
FROM python:3.13-slim
WORKDIR /src
COPY pyproject.toml README.md ./
COPY rlwsweep rlwsweep
COPY sweeps sweeps
RUN pip install --no-cache-dir .
RUN useradd --create-home --uid 1000 sweep && install -d -o sweep /data
USER 1000
WORKDIR /data
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CMD ["rlwsweep", "--help"]
