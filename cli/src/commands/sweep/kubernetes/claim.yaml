---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: "CLAIM"
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "SWEEP"}
spec:
  accessModes: [MODE]
  resources:
    requests: {storage: SIZE}
