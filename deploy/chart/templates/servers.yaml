{{- $primary := include "mayfly.name" . }}
{{- range $role := ternary (list "primary" "replica") (list "primary") (gt (int .Values.replicas) 0) }}
{{- $isReplica := eq $role "replica" }}
{{- $name := ternary (printf "%s-replicas" $primary) $primary $isReplica }}
{{- $labels := printf "%s\napp.kubernetes.io/component: %s" (include "mayfly.labels" $) $role }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  selector: {{- $labels | nindent 4 }}
  ports:
    - { name: redis, port: 6379, targetPort: redis }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  serviceName: {{ $name }}
  replicas: {{ ternary (int $.Values.replicas) 1 $isReplica }}
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9121"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Time to save the cache.
      terminationGracePeriodSeconds: 120
      imagePullSecrets: {{ toJson $.Values.image.pullSecrets }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: mayfly
          image: "{{ $.Values.image.repository }}:{{ $.Values.image.tag | default $.Chart.AppVersion }}"
          {{- if $isReplica }}
          # While it equals the server's own password, masterauth follows a rotation.
          command: [sh, -c, 'MAYFLY_MASTERAUTH=$(cat "$MAYFLY_REQUIREPASS_FILE") exec mayfly "$@"', sh]
          {{- else }}
          command: [mayfly]
          {{- end }}
          args: {{ toStrings $.Values.extraFlags | toJson }}
          env:
            - { name: MAYFLY_REQUIREPASS_FILE, value: /run/secrets/mayfly/password }
            - { name: MAYFLY_MAXMEMORY, value: {{ include "mayfly.maxmemory" $ }} }
            - { name: MAYFLY_MAXMEMORY_POLICY, value: {{ quote $.Values.policy }} }
            - { name: MAYFLY_SAVE, value: "" }
            - { name: MAYFLY_WARM_RESTART, value: "yes" }
            - { name: MAYFLY_METRICS_PORT, value: "9121" }
            - { name: MAYFLY_LOG_FORMAT, value: json }
            {{- if $isReplica }}
            - { name: MAYFLY_REPLICAOF, value: "{{ $primary }} 6379" }
            {{- end }}
          ports:
            - { name: redis, containerPort: 6379 }
            - { name: metrics, containerPort: 9121 }
          resources:
            requests: { cpu: {{ quote $.Values.cpu }}, memory: {{ int $.Values.memoryMi }}Mi }
            limits: { memory: {{ int $.Values.memoryMi }}Mi }
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 10
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: password, mountPath: /run/secrets/mayfly, readOnly: true }
      volumes:
        - name: password
          secret: { secretName: {{ include "mayfly.secret" $ | quote }} }
        {{- if not $.Values.storage.persistent }}
        - name: data
          emptyDir: {}
        {{- end }}
  {{- if $.Values.storage.persistent }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $.Values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ quote $.Values.storage.size }} }
  {{- end }}
{{- end }}
