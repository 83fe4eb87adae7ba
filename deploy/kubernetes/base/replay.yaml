apiVersion: v1
kind: Service
metadata:
  name: replay
spec:
  clusterIP: None
  # A name that does not resolve may be cached as missing for longer than a shard takes to start.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/component: replay}
  ports: [{name: grpc, port: 7071}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: replay
spec:
  serviceName: replay
  # The learner's --replay lists each of them.
  replicas: 2
  podManagementPolicy: Parallel
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Delete}
  selector:
    matchLabels: {app.kubernetes.io/component: replay}
  template:
    metadata:
      labels: {app.kubernetes.io/component: replay}
    spec:
      containers:
        - name: replay
          image: covey:gymnasium
          args: [replay, --listen=0.0.0.0:7071, --data=/data/replay]
          env:
            - name: COVEY_TOKEN
              valueFrom: {secretKeyRef: {name: tokens, key: token}}
            - name: COVEY_WRITER_TOKEN
              valueFrom: {secretKeyRef: {name: tokens, key: writer-token}}
          ports: [{name: grpc, containerPort: 7071}]
          startupProbe: {grpc: {port: 7071}, periodSeconds: 2, failureThreshold: 300}
          readinessProbe: {grpc: {port: 7071}, periodSeconds: 5, timeoutSeconds: 5}
          livenessProbe: {grpc: {port: 7071}, periodSeconds: 10, timeoutSeconds: 10, failureThreshold: 6}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {cpu: "1", memory: 1Gi}
          volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 4Gi}
