# ../generate writes this from the Helm chart. Make changes there.
---
apiVersion: v1
kind: Service
metadata:
  name: replay
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default"}
spec:
  clusterIP: None
  # A name that does not resolve may be cached as missing for longer than a shard takes to start.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default", app.kubernetes.io/component: replay}
  ports: [{name: grpc, port: 7071}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: replay
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default"}
spec:
  serviceName: replay
  # The learner's --replay lists each of them.
  replicas: 2
  podManagementPolicy: Parallel
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Delete}
  selector:
    matchLabels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default", app.kubernetes.io/component: replay}
  template:
    metadata:
      labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default", app.kubernetes.io/component: replay}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: replay
          image: "covey:gymnasium"
          imagePullPolicy: IfNotPresent
          resources: {"limits":{"cpu":"1","memory":"1Gi"},"requests":{"cpu":"250m","memory":"1Gi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          args:
            - replay
            - --listen=0.0.0.0:7071
            - --data=/data/replay
          env:
            - name: COVEY_TOKEN
              valueFrom: {secretKeyRef: {name: "tokens", key: token}}
            - name: COVEY_WRITER_TOKEN
              valueFrom: {secretKeyRef: {name: "tokens", key: writer-token}}
          ports: [{name: grpc, containerPort: 7071}]
          startupProbe: {grpc: {port: 7071}, periodSeconds: 2, failureThreshold: 900}
          readinessProbe: {grpc: {port: 7071}, periodSeconds: 5, timeoutSeconds: 5}
          livenessProbe: {grpc: {port: 7071}, periodSeconds: 10, timeoutSeconds: 10, failureThreshold: 6}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: "4Gi"}
