# Name the namespaces of your own ingress controller and Prometheus.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: davgate
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: davgate}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: ingress}
      ports: [{port: http}]
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports: [{port: admin}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: davgate-redis
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: davgate-redis}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: davgate}
      ports: [{port: redis}]
