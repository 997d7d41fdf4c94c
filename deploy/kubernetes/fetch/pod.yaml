# Holds the volume open for `kubectl cp`, which cannot copy from a pod that has finished.
apiVersion: v1
kind: Pod
metadata:
  name: fetch
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  terminationGracePeriodSeconds: 1
  containers:
    - name: fetch
      image: rlwsweep
      imagePullPolicy: Never
      command: [sleep, infinity]
      volumeMounts:
        - { name: results, mountPath: /data, readOnly: true }
  volumes:
    - name: results
      persistentVolumeClaim: { claimName: results }
