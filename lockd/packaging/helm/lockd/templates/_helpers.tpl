{{- define "lockd.name" -}}
{{- contains "lockd" .Release.Name | ternary .Release.Name (printf "%s-lockd" .Release.Name) | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "lockd.labels" -}}
app.kubernetes.io/name: lockd
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* It ends inside `labels`, so that more can follow. */}}
{{- define "lockd.metadata" -}}
name: {{ include "lockd.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "lockd.labels" . | nindent 2 }}
{{- end -}}

{{- define "lockd.tokenSecret" -}}
{{- .Values.tokenSecret | default (include "lockd.name" .) -}}
{{- end -}}

{{- define "lockd.config" -}}
listen = "0.0.0.0:9747"
token_file = "/etc/lockd/token"
service_from = {{ .Values.podLabel | ternary "pod" "workload" | quote }}
cpu_budget = {{ .Values.cpuBudget | quote }}

[targets]
all = true
exclude = {{ toJson .Values.exclude }}

{{ .Values.extraConfig }}
{{- end -}}
