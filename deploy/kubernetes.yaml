# An application with Mayfly as its cache, at localhost:6379. Put in your own two images, then:
#   kubectl create secret generic mayfly --from-literal=password="$(openssl rand -hex 32)"
#   kubectl apply -f deploy/kubernetes.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  selector:
    matchLabels:
      app: app
  template:
    metadata:
      labels:
        app: app
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9121"
    spec:
      containers:
        - name: app
          image: your-application:1.0
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: { name: mayfly, key: password }
            - name: REDIS_URL
              value: redis://:$(REDIS_PASSWORD)@localhost:6379
      initContainers:
        - name: mayfly
          image: mayfly:0.2.0
          # This makes it a sidecar, which starts before the application and stops after it.
          restartPolicy: Always
          command: [mayfly]
          env:
            # The probes and Prometheus come to the pod's address.
            - { name: MAYFLY_BIND, value: "* -::*" }
            - { name: MAYFLY_METRICS_PORT, value: "9121" }
            - { name: MAYFLY_REQUIREPASS_FILE, value: /run/secrets/mayfly/password }
            - { name: MAYFLY_MAXMEMORY, value: 174mb }
            - { name: MAYFLY_MAXMEMORY_CLIENTS, value: 32mb }
            - { name: MAYFLY_MAXMEMORY_POLICY, value: allkeys-s3fifo }
            - { name: MAYFLY_SAVE, value: "" }
            - { name: MAYFLY_WARM_RESTART, value: "yes" }
            - { name: MAYFLY_LOG_FORMAT, value: json }
          ports:
            - { name: metrics, containerPort: 9121 }
          resources:
            requests: { cpu: 50m, memory: 256Mi }
            limits: { memory: 256Mi }
          startupProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            timeoutSeconds: 10
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            - { name: mayfly-data, mountPath: /data }
            - { name: mayfly-password, mountPath: /run/secrets/mayfly, readOnly: true }
      volumes:
        # It carries the cache across a restart of the container. A new pod starts cold, unless this is a claim.
        - name: mayfly-data
          emptyDir: {}
        - name: mayfly-password
          secret: { secretName: mayfly }
