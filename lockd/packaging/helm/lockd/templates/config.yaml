apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "lockd.metadata" . | nindent 2 }}
data:
  lockd.toml: |
    {{- include "lockd.config" . | nindent 4 }}
{{- if not .Values.tokenSecret }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "lockd.metadata" . | nindent 2 }}
data:
  {{- $present := lookup "v1" "Secret" .Release.Namespace (include "lockd.name" .) }}
  token: {{ dig "data" "token" (randAlphaNum 32 | b64enc) $present }}
{{- end }}
