{{- if not .Values.auth.existingSecret }}
{{- $name := include "mayfly.secret" . }}
{{- $installed := dig "data" "password" "" (lookup "v1" "Secret" .Release.Namespace $name) | b64dec }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- include "mayfly.labels" . | nindent 4 }}
data:
  password: {{ .Values.auth.password | default $installed | default (randAlphaNum 32) | toString | b64enc | quote }}
{{- end }}
