{{/* The labels of all that belongs to the run. */}}
{{- define "covey.labels" -}}
app.kubernetes.io/name: covey, app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Takes the root and a name without the release's. */}}
{{- define "covey.metadata" -}}
{{- $root := index . 0 -}}
{{- if not (regexMatch "^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$" $root.Release.Name) -}}
{{- fail "a run's name is up to 40 lower-case letters, digits and dashes, and begins with a letter" -}}
{{- end -}}
metadata:
  name: {{ $root.Release.Name }}-{{ index . 1 }}
  labels: { {{- include "covey.labels" $root -}} }
{{- end }}

{{/* Takes the root and a component. It gives the labels of that component's pods. */}}
{{- define "covey.podLabels" -}}
{ {{- include "covey.labels" (index . 0) }}, app.kubernetes.io/component: {{ index . 1 -}} }
{{- end }}

{{- define "covey.secret" -}}
{{ .Values.existingSecret | default (print .Release.Name "-tokens") }}
{{- end }}

{{/* Takes the root, a variable and its key in the Secret. */}}
{{- define "covey.token" -}}
- name: {{ index . 1 }}
  valueFrom: {secretKeyRef: {name: {{ include "covey.secret" (index . 0) | quote }}, key: {{ index . 2 }}}}
{{- end }}

{{/* Takes the root, and the values that place a pod. It meets the "restricted" Pod Security Standard. */}}
{{- define "covey.pod" -}}
automountServiceAccountToken: false
{{- /* A Service named covey-something would otherwise give COVEY_* variables, which are settings. */}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
{{- with (index . 0).Values.image.pullSecrets }}
imagePullSecrets: [{{ range . }}{name: {{ quote . }}}, {{ end }}]
{{- end }}
{{- range $key, $value := pick (index . 1) "nodeSelector" "tolerations" "affinity" "runtimeClassName" }}
{{- with $value }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes the root, the values with a tag and a digest, and the resources. */}}
{{- define "covey.container" -}}
{{- $image := (index . 0).Values.image -}}
{{- $version := index . 1 -}}
image: {{ print $image.repository (ternary (print "@" $version.digest) (print ":" $version.tag) (not (empty $version.digest))) | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
resources: {{ toJson (index . 2) }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* Takes the root and a port. The kubelet's gRPC probes cannot speak TLS. */}}
{{- define "covey.server" -}}
{{- $probe := printf "%s: {port: %d}" (ternary "grpc" "tcpSocket" (empty (index . 0).Values.tlsSecret)) (index . 1) -}}
ports: [{name: grpc, containerPort: {{ index . 1 }}}]
startupProbe: { {{- $probe }}, periodSeconds: 2, failureThreshold: 900}
readinessProbe: { {{- $probe }}, periodSeconds: 5, timeoutSeconds: 5}
livenessProbe: { {{- $probe }}, periodSeconds: 10, timeoutSeconds: 10, failureThreshold: 6}
{{- end }}

{{- define "covey.failurePolicy" -}}
podFailurePolicy:
  rules:
    # Bad settings.
    - {action: FailJob, onExitCodes: {operator: In, values: [2]}}
    # An orderly stop, a pre-emption and an eviction do not count as failures.
    - {action: Ignore, onExitCodes: {operator: In, values: [143]}}
    - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]}
{{- end }}

{{/* Takes the root and a size. */}}
{{- define "covey.claim" -}}
accessModes: [ReadWriteOnce]
resources:
  requests: {storage: {{ index . 1 | toJson }}}
{{- with (index . 0).Values.storageClass }}
storageClassName: {{ quote . }}
{{- end }}
{{- end }}

{{/* Any value as TOML on one line. Helm's own toToml would write each whole number as a float. */}}
{{- define "covey.toml" -}}
{{- if kindIs "map" . -}}
{{- $pairs := list -}}
{{- range $key, $value := . }}{{ $pairs = append $pairs (print (toJson $key) "=" (include "covey.toml" $value)) }}{{ end -}}
{ {{- join "," $pairs -}} }
{{- else if kindIs "slice" . -}}
{{- $items := list -}}
{{- range . }}{{ $items = append $items (include "covey.toml" .) }}{{ end -}}
[{{ join "," $items }}]
{{- else if kindIs "invalid" . -}}
{{- fail "a setting is null; give it a value, or leave it out" -}}
{{- else if and (kindIs "string" .) (regexMatch "^-?[0-9]+(\\.[0-9]+|(\\.[0-9]+)?[eE][-+]?[0-9]+)$" .) -}}
{{- /* Helm's --set gives 0.5 and 1e6 as strings. */ -}}
{{- . -}}
{{- else -}}
{{- toJson . -}}
{{- end -}}
{{- end }}
