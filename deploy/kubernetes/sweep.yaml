# The driver. Only it mounts the volume, so the workers' results pass through it.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 10Gi }
---
apiVersion: batch/v1
kind: Job
metadata:
  name: sweep
spec:
  backoffLimit: 6 # each new attempt resumes
  template:
    metadata:
      labels: { app: rlwsweep, role: driver }
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: { fsGroup: 1000 }
      containers:
        - name: driver
          image: rlwsweep
          imagePullPolicy: Never
          command: [rlwsweep, run, /src/sweeps/four-axes.toml, --scheduler, "tcp://scheduler:8786", --store, /data/four-axes.zarr]
          volumeMounts:
            - { name: results, mountPath: /data }
      volumes:
        - name: results
          persistentVolumeClaim: { claimName: results }
