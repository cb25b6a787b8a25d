# A StatefulSet, because state_dir holds the last known runtime rules: with them a replica that
# starts while Redis is down or empty still enforces every deny.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: davgate
spec:
  serviceName: davgate-pods
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: davgate}
  template:
    metadata:
      labels: {app.kubernetes.io/name: davgate}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 150  # preStop, shutdown_grace and closing down
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: davgate}
      containers:
        - name: davgate
          image: davgate
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9090}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # New connections keep coming until the endpoint's removal has spread.
            preStop:
              exec: {command: [sleep, "10"]}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          # No subPath: Kubernetes never updates such a mount.
          volumeMounts:
            - {name: config, mountPath: /etc/davgate, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/davgate, readOnly: true}
            - {name: state, mountPath: /var/lib/davgate}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: davgate}}
        - {name: secrets, secret: {secretName: davgate, defaultMode: 288}}  # 0440
        - {name: tmp, emptyDir: {sizeLimit: 64Mi}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 12Gi}  # above limits.spool
---
apiVersion: v1
kind: Service
metadata:
  name: davgate
spec:
  selector: {app.kubernetes.io/name: davgate}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: v1
kind: Service
metadata:
  name: davgate-pods
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: davgate}
  ports:
    - {name: admin, port: 9090, targetPort: admin}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: davgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: davgate}
