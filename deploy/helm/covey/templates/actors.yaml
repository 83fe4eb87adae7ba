{{- if .Values.actors.count -}}
apiVersion: batch/v1
kind: Job
{{ include "covey.metadata" (list . "actors") }}
spec:
  completionMode: Indexed
  # Change these two together.
  completions: {{ .Values.actors.count }}
  parallelism: {{ .Values.actors.count }}
  # Each long absence of the learner costs an actor one of these.
  backoffLimitPerIndex: 6
  # One actor that has heard of the run's end speaks for all, including any that was between pods then.
  successPolicy:
    rules: [{succeededCount: 1}]
  {{- include "covey.failurePolicy" . | nindent 2 }}
  template:
    metadata:
      labels: {{ include "covey.podLabels" (list . "actor") }}
    spec:
      restartPolicy: Never
      {{- include "covey.pod" (list . .Values.actors) | nindent 6 }}
      containers:
        - name: actor
          {{- include "covey.container" (list . .Values.image .Values.actors.resources) | nindent 10 }}
          args:
            - actor
            - --learner=$(LEARNER):7070
            - --patience=300
            - --start-patience=86400
            - --until-done
            - --stop-status=143
            {{- if .Values.tlsSecret }}
            - --tls-ca=/tls/ca.crt
            {{- end }}
          env:
            - {name: LEARNER, value: {{ .Release.Name }}-learner}
            {{- include "covey.token" (list . "COVEY_WRITER_TOKEN" "writer-token") | nindent 12 }}
            - {name: HOME, value: /tmp}
            {{- range .Values.extraEnv }}
            - {{ toJson . }}
            {{- end }}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: code, mountPath: /env}
            {{- if .Values.tlsSecret }}
            - {name: tls, mountPath: /tls}
            {{- end }}
      volumes:
        - {name: scratch, emptyDir: {}}
        - {name: code, configMap: {name: {{ .Release.Name }}-code}}
        {{- with .Values.tlsSecret }}
        # Actors run the user's code, and get no private key.
        - {name: tls, secret: {secretName: {{ quote . }}, items: [{key: ca.crt, path: ca.crt}]}}
        {{- end }}
{{- end }}
