# One durable Redis. Leave this file out if you have your own.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: davgate-redis
spec:
  serviceName: davgate-redis
  selector:
    matchLabels: {app.kubernetes.io/name: davgate-redis}
  template:
    metadata:
      labels: {app.kubernetes.io/name: davgate-redis}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7.4
          command:
            - redis-server
            - --requirepass
            - $(PASSWORD)
            - --appendonly
            - "yes"
            - --appendfsync
            - always
            - --maxmemory-policy
            - noeviction
          env:
            - name: PASSWORD
              valueFrom:
                secretKeyRef: {name: davgate, key: redis.password}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: davgate-redis
spec:
  selector: {app.kubernetes.io/name: davgate-redis}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
