---
apiVersion: v1
kind: PersistentVolume
metadata:
  name: volume-NUMBER
spec:
  storageClassName: block
  accessModes: [ReadWriteOnce]
  capacity: {storage: 8Gi}
  local: {path: STATE/volume-NUMBER}
  nodeAffinity:
    required:
      nodeSelectorTerms: [{matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [node]}]}]
