# Every run's folder goes here. On a cluster of one node, ReadWriteOnce will do.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: "SWEEP"
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "SWEEP"}
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: SIZE}
