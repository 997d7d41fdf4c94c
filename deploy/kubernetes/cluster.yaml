# A scheduler and its workers, reachable only from each other and the driver: see ../containers.md.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rlwsweep
spec:
  podSelector:
    matchLabels: { app: rlwsweep }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: rlwsweep }
---
apiVersion: v1
kind: Service
metadata:
  name: scheduler
spec:
  type: ClusterIP
  selector: { app: rlwsweep, role: scheduler }
  ports:
    - port: 8786
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: scheduler
spec:
  replicas: 1
  selector:
    matchLabels: { app: rlwsweep, role: scheduler }
  template:
    metadata:
      labels: { app: rlwsweep, role: scheduler }
    spec:
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: rlwsweep
          imagePullPolicy: Never
          command: [dask, scheduler, --host, "$(POD_IP)", --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: worker
spec:
  replicas: 4
  selector:
    matchLabels: { app: rlwsweep, role: worker }
  template:
    metadata:
      labels: { app: rlwsweep, role: worker }
    spec:
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: rlwsweep
          imagePullPolicy: Never
          command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
