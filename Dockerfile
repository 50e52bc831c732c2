# One image for every node. The base needs Python 3.11 or newer, with venv.
ARG SPPDA_BASE=python:3.11-slim
FROM ${SPPDA_BASE}

# The dependencies come first, so that a change to the source does not fetch them again.
COPY pyproject.toml constraints.txt /src/
RUN python3 -m venv /opt/sppda \
    && python3 -c 'import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)["project"]["dependencies"], sep="\n")' \
        </src/pyproject.toml >/src/requirements.txt \
    && /opt/sppda/bin/pip install --quiet --no-cache-dir --disable-pip-version-check \
        -c /src/constraints.txt -r /src/requirements.txt \
    && useradd --uid 10001 --no-create-home sppda \
    && install -d -o sppda -g sppda /state /samples /library

COPY . /src/
RUN /opt/sppda/bin/pip install --quiet --no-cache-dir --disable-pip-version-check \
        -c /src/constraints.txt /src

ENV PATH=/opt/sppda/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
ENTRYPOINT ["sppda"]
CMD ["--help"]
