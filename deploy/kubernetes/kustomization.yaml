# The Secret named davgate is yours to make: see docs/guides/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [config.yaml, gateway.yaml, redis.yaml, network.yaml]
images:
  - {name: davgate, newName: registry.example.com/davgate, newTag: 0.2.0}
