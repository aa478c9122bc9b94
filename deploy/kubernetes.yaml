# A node on every machine of a cluster. It needs the image, and a secret with the key. See docs/deployment.md.

# The seeds: this name resolves to every pod.
apiVersion: v1
kind: Service
metadata:
  name: treecast-seeds
spec:
  clusterIP: None
  # A pod is ready only once it is in a group, so the first ones must find each other before that.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: treecast}
  ports:
    - {name: grpc, port: 7400}
---
# For senders and receivers: `--node treecast` reaches the node on the caller's own machine.
apiVersion: v1
kind: Service
metadata:
  name: treecast
spec:
  internalTrafficPolicy: Local
  selector: {app.kubernetes.io/name: treecast}
  ports:
    - {name: grpc, port: 7400}
    # It answers once gateway/kubernetes-patch.yaml has been applied.
    - {name: gateway, port: 7481}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: treecast
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: treecast}
  # One at a time, with a pause in which a cluster replaces a supernode.
  minReadySeconds: 10
  updateStrategy:
    rollingUpdate: {maxUnavailable: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: treecast}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7480"}
    spec:
      automountServiceAccountToken: false
      # These would be variables whose names start with TREECAST_, as the node's own settings do.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: treecast
          image: treecast:0.1.0
          args:
            - node
            - --name=$(NODE_NAME)
            - --advertise=$(POD_IP)
            - --join=treecast-seeds
            - --found-if-first
            - --http=0.0.0.0:7480
            - --spool-limit=20GB
            - --log-format=json
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: probes, containerPort: 7400, protocol: UDP}
            - {name: http, containerPort: 7480}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            # A folder and not a subPath, so that a rotated key reaches the running pod.
            - {name: key, mountPath: /etc/treecast, readOnly: true}
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: key
          secret: {secretName: treecast, defaultMode: 288}  # 0440
        - name: data
          emptyDir: {}
        - name: tmp
          emptyDir: {}
