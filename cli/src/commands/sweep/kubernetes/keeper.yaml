apiVersion: v1
kind: Secret
metadata:
  name: "SWEEP-token"
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "SWEEP"}
stringData: {token: VALUE}
---
apiVersion: v1
kind: Service
metadata:
  name: "SERVICE"
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "SWEEP"}
spec:
  selector: {app.kubernetes.io/instance: "SWEEP", app.kubernetes.io/component: results}
  ports: [{name: grpc, port: 7071}]
---
# This replay shard holds no steps. It keeps each run's results for `covey fetch`.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: "SWEEP-results"
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "SWEEP"}
spec:
  serviceName: "SERVICE"
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Delete}
  selector:
    matchLabels: {app.kubernetes.io/instance: "SWEEP", app.kubernetes.io/component: results}
  template:
    metadata:
      labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "SWEEP", app.kubernetes.io/component: results}
      # A new token restarts the pod.
      annotations: {covey/token-checksum: "CHECKSUM"}
    spec:
      POD
      containers:
        - name: results
          image: VALUE
          args: [replay, --listen=0.0.0.0:7071, --data=/data/shard]
          CONTAINER
          ports: [{name: grpc, containerPort: 7071}]
          readinessProbe: {grpc: {port: 7071}, periodSeconds: 2, timeoutSeconds: 5}
          resources:
            requests: {cpu: 10m, memory: 64Mi}
            limits: {cpu: "1", memory: 512Mi}
          volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 4Gi}
