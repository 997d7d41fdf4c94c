# No port is published, and the network has no way out: see containers.md.
x-rlwsweep: &rlwsweep
  image: rlwsweep
  pull_policy: never
  networks: [sweep]
  volumes: ["results:/data"]

services:
  scheduler:
    <<: *rlwsweep
    # Only here: Docker can refuse several builds of one tag at once.
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler, --host, scheduler, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
  worker:
    <<: *rlwsweep
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2
  driver:
    <<: *rlwsweep
    command: [rlwsweep, run, /src/sweeps/four-axes.toml, --scheduler, "tcp://scheduler:8786", --store, /data/four-axes.zarr]
    depends_on: [scheduler, worker]

networks:
  sweep:
    internal: true

volumes:
  results: {}
