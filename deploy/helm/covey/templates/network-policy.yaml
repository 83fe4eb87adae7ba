{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "covey.metadata" (list . "ingress") }}
spec:
  podSelector:
    matchLabels: { {{- include "covey.labels" . -}} }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { {{- include "covey.labels" . -}} }
        {{- with .Values.prometheus.namespace }}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ quote . }}}
        {{- end }}
      ports: [{port: 7070}, {port: 7071}]
    # Clients in the namespace reach the learner if they have this label. kustomize would add to a matchLabels.
    - from:
        - podSelector:
            matchExpressions: [{key: covey-client, operator: Exists}]
      ports: [{port: 7070}]
{{- end }}
