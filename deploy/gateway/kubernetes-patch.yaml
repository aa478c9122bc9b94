# Gives each node of ../kubernetes.yaml a gateway, at port 7481 of its machine's loopback and of its pod.
# kubectl patch daemonset treecast --patch-file deploy/gateway/kubernetes-patch.yaml
spec:
  template:
    spec:
      containers:
        - name: treecast
          env:
            - {name: TREECAST_GATEWAY, value: "0.0.0.0:7481"}
            - {name: TREECAST_ORIGIN, value: "registry=https://registry-1.docker.io,hub=https://huggingface.co"}
          ports:
            - {name: gateway, containerPort: 7481, hostPort: 7481, hostIP: 127.0.0.1}
