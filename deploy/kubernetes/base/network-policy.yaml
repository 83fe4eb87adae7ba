# ../generate writes this from the Helm chart. Make changes there.
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ingress
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default"}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default"}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default"}
      ports: [{port: 7070}, {port: 7071}]
    # Clients in the namespace reach the learner if they have this label. kustomize would add to a matchLabels.
    - from:
        - podSelector:
            matchExpressions: [{key: covey-client, operator: Exists}]
      ports: [{port: 7070}]
