apiVersion: v1
kind: Service
{{ include "covey.metadata" (list . "replay") }}
spec:
  clusterIP: None
  # A name that does not resolve may be cached as missing for longer than a shard takes to start.
  publishNotReadyAddresses: true
  selector: {{ include "covey.podLabels" (list . "replay") }}
  ports: [{name: grpc, port: 7071}]
---
apiVersion: apps/v1
kind: StatefulSet
{{ include "covey.metadata" (list . "replay") }}
spec:
  serviceName: {{ .Release.Name }}-replay
  # The learner's --replay lists each of them.
  replicas: {{ .Values.replay.count }}
  podManagementPolicy: Parallel
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Delete}
  selector:
    matchLabels: {{ include "covey.podLabels" (list . "replay") }}
  template:
    metadata:
      labels: {{ include "covey.podLabels" (list . "replay") }}
    spec:
      {{- include "covey.pod" (list . .Values.replay) | nindent 6 }}
      containers:
        - name: replay
          {{- include "covey.container" (list . .Values.image .Values.replay.resources) | nindent 10 }}
          args:
            - replay
            - --listen=0.0.0.0:7071
            - --data=/data/replay
            {{- if .Values.tlsSecret }}
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
            {{- end }}
          env:
            {{- include "covey.token" (list . "COVEY_TOKEN" "token") | nindent 12 }}
            {{- include "covey.token" (list . "COVEY_WRITER_TOKEN" "writer-token") | nindent 12 }}
          {{- include "covey.server" (list . 7071) | nindent 10 }}
          volumeMounts:
            - {name: data, mountPath: /data}
            {{- if .Values.tlsSecret }}
            - {name: tls, mountPath: /tls}
      volumes: [{name: tls, secret: {secretName: {{ quote .Values.tlsSecret }}}}]
            {{- end }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        {{- include "covey.claim" (list . .Values.replay.storage) | nindent 8 }}
