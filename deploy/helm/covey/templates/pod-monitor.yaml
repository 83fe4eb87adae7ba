{{- if .Values.prometheus.podMonitor -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ .Release.Name }}-metrics
  labels: {{ merge (print "{" (include "covey.labels" .) "}" | fromYaml) .Values.prometheus.labels | toJson }}
spec:
  # Only the learner and the shards have a port of the name below.
  selector:
    matchLabels: { {{- include "covey.labels" . -}} }
  podTargetLabels: [app.kubernetes.io/instance, app.kubernetes.io/component]
  podMetricsEndpoints:
    - port: grpc
      path: /metrics
      interval: {{ .Values.prometheus.interval }}
      authorization:
        credentials: {name: {{ include "covey.secret" . | quote }}, key: token}
      {{- with .Values.tlsSecret }}
      scheme: https
      tlsConfig:
        ca: {secret: {name: {{ quote . }}, key: ca.crt}}
        # Prometheus calls a pod by its address, and all of them have the one certificate.
        serverName: {{ $.Release.Name }}-learner
      {{- end }}
{{- end }}
