{{- $placement := deepCopy .Values.learner -}}
{{- $container := list . .Values.image .Values.learner.resources -}}
{{- if .Values.gpu.enabled -}}
{{- $_ := set $placement "tolerations" (append $placement.tolerations (dict "key" "nvidia.com/gpu" "operator" "Exists" "effect" "NoSchedule")) -}}
{{- $_ = set $placement "runtimeClassName" .Values.gpu.runtimeClassName -}}
{{- $container = list . .Values.gpu .Values.gpu.resources -}}
{{- end -}}
{{- $settings := deepCopy .Values.settings -}}
{{- if .Values.code.file -}}
{{- if hasKey $settings "env" }}{{ fail "settings.env and code.file both name the environment; keep one of them" }}{{ end -}}
{{- $_ := set $settings "env" (print "/env/user_env.py:" .Values.code.name | trimSuffix ":") -}}
{{- else if and $settings.spaces (not (hasKey $settings "env")) -}}
{{- $_ := set $settings "env" "" -}}
{{- end -}}
{{- $shards := list -}}
{{- range until (int .Values.replay.count) }}{{ $shards = append $shards (printf "$(REPLAY)-%d.$(REPLAY):7071" .) }}{{ end -}}
apiVersion: v1
kind: Service
{{ include "covey.metadata" (list . "learner") }}
spec:
  selector: {{ include "covey.podLabels" (list . "learner") }}
  ports: [{name: grpc, port: 7070}]
---
apiVersion: v1
kind: PersistentVolumeClaim
{{ include "covey.metadata" (list . "run") }}
spec:
  {{- include "covey.claim" (list . .Values.learner.storage) | nindent 2 }}
---
# Each new pod resumes from the newest checkpoint on the claim.
apiVersion: batch/v1
kind: Job
{{ include "covey.metadata" (list . "learner") }}
spec:
  backoffLimit: 2
  # The old pod holds the run folder until it has written its checkpoint.
  podReplacementPolicy: Failed
  {{- include "covey.failurePolicy" . | nindent 2 }}
  template:
    metadata:
      labels: {{ include "covey.podLabels" (list . "learner") }}
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 60
      {{- include "covey.pod" (list . $placement) | nindent 6 }}
      containers:
        - name: learner
          {{- include "covey.container" $container | nindent 10 }}
          args:
            - learner
            - --listen=0.0.0.0:7070
            - --replay={{ join "," $shards }}
            - --out=/data/run
            - --patience=300
            - --stop-status=143
            - --linger=300
            - --leave-results
            {{- if .Values.tlsSecret }}
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
            - --tls-ca=/tls/ca.crt
            {{- end }}
            {{- range $key, $value := $settings }}
            {{- /* Kubernetes expands $(NAME) in arguments. */}}
            - {{ print "--set=" $key "=" (include "covey.toml" $value) | replace "$" "$$" | toJson }}
            {{- end }}
          envFrom: [{configMapRef: {name: {{ .Release.Name }}-settings}}]
          env:
            - {name: REPLAY, value: {{ .Release.Name }}-replay}
            - {name: HOME, value: /tmp}
            {{- include "covey.token" (list . "COVEY_TOKEN" "token") | nindent 12 }}
            {{- include "covey.token" (list . "COVEY_WRITER_TOKEN" "writer-token") | nindent 12 }}
            {{- range .Values.extraEnv }}
            - {{ toJson . }}
            {{- end }}
          {{- include "covey.server" (list . 7070) | nindent 10 }}
          volumeMounts:
            - {name: run, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
            - {name: code, mountPath: /env}
            {{- if .Values.tlsSecret }}
            - {name: tls, mountPath: /tls}
            {{- end }}
      volumes:
        - {name: run, persistentVolumeClaim: {claimName: {{ .Release.Name }}-run}}
        - {name: scratch, emptyDir: {}}
        - {name: code, configMap: {name: {{ .Release.Name }}-code}}
        {{- with .Values.tlsSecret }}
        - {name: tls, secret: {secretName: {{ quote . }}}}
        {{- end }}
