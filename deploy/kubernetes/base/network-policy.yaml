# kustomize adds the run's own label to each matchLabels, and leaves matchExpressions alone.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ingress
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: covey}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: covey}
      ports: [{port: 7070}, {port: 7071}]
    # Clients in the namespace reach the learner if they have this label.
    - from:
        - podSelector:
            matchExpressions: [{key: covey-client, operator: Exists}]
      ports: [{port: 7070}]
