# For every pod: the "restricted" Pod Security Standard, and a root file system that cannot be written.
- op: add
  path: /spec/template/spec/securityContext
  value:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
    fsGroup: 10001
    seccompProfile: {type: RuntimeDefault}
- op: add
  path: /spec/template/spec/containers/0/securityContext
  value:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: {drop: [ALL]}
- {op: add, path: /spec/template/spec/automountServiceAccountToken, value: false}
# A Service named covey-something would otherwise give COVEY_* variables, which are settings.
- {op: add, path: /spec/template/spec/enableServiceLinks, value: false}
