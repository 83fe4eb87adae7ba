apiVersion: v1
kind: Service
metadata:
  name: learner
spec:
  selector: {app.kubernetes.io/component: learner}
  ports: [{name: grpc, port: 7070}]
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: run
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 4Gi}
---
# Each new pod resumes from the newest checkpoint on the claim.
apiVersion: batch/v1
kind: Job
metadata:
  name: learner
spec:
  backoffLimit: 2
  # The old pod holds the run folder until it has written its checkpoint.
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      # Bad settings.
      - {action: FailJob, onExitCodes: {operator: In, values: [2]}}
      # Pre-emption and eviction do not count as failures.
      - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]}
  template:
    metadata:
      labels: {app.kubernetes.io/component: learner}
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 60
      containers:
        - name: learner
          image: covey:gymnasium
          args:
            - learner
            - --listen=0.0.0.0:7070
            - --replay=$(REPLAY)-0.$(REPLAY):7071,$(REPLAY)-1.$(REPLAY):7071
            - --out=/data/run
            - --patience=300
          envFrom: [{configMapRef: {name: settings}}]
          env:
            - {name: REPLAY, value: replay}
            - {name: HOME, value: /tmp}
            - name: COVEY_TOKEN
              valueFrom: {secretKeyRef: {name: tokens, key: token}}
            - name: COVEY_WRITER_TOKEN
              valueFrom: {secretKeyRef: {name: tokens, key: writer-token}}
          ports: [{name: grpc, containerPort: 7070}]
          startupProbe: {grpc: {port: 7070}, periodSeconds: 2, failureThreshold: 300}
          readinessProbe: {grpc: {port: 7070}, periodSeconds: 5, timeoutSeconds: 5}
          livenessProbe: {grpc: {port: 7070}, periodSeconds: 10, timeoutSeconds: 10, failureThreshold: 6}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          volumeMounts: [{name: run, mountPath: /data}, {name: scratch, mountPath: /tmp}]
      volumes:
        - {name: run, persistentVolumeClaim: {claimName: run}}
        - {name: scratch, emptyDir: {}}
