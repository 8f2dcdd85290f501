{{/* Short enough for "-replicas" and the hash that a StatefulSet adds to its pods' labels. */}}
{{- define "mayfly.name" -}}
{{- $name := ternary .Release.Name (printf "%s-mayfly" .Release.Name) (contains "mayfly" .Release.Name) -}}
{{- $name | trunc 43 | trimSuffix "-" -}}
{{- end -}}

{{- define "mayfly.secret" -}}
{{- .Values.auth.existingSecret | default (include "mayfly.name" .) -}}
{{- end -}}

{{- define "mayfly.labels" -}}
app.kubernetes.io/name: mayfly
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* A container needs a third more than maxmemory, plus 24 MB; see docs/memory.md. */}}
{{- define "mayfly.maxmemory" -}}
{{- if lt (int .Values.memoryMi) 64 -}}
{{- fail "memoryMi must be a number, and at least 64" -}}
{{- end -}}
{{- div (mul (sub (int .Values.memoryMi) 24) 3) 4 -}}mb
{{- end -}}
