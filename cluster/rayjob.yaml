# A sweep on Kubernetes, with the KubeRay operator. See docs/cluster.md.
# The volume claim `jaxport` must exist, and hold config.toml and the prices that it names.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: jaxport-sweep
spec:
  entrypoint: jaxport sweep /data/config.toml --out /data/run --address auto
  backoffLimit: 2  # each retry gets a new cluster, and carries on from the run folder
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # the head runs the driver, and no worker
      template:
        spec:
          securityContext:
            fsGroup: 1000  # lets the image's user write to the volume
          containers:
            - name: head
              image: jaxport:0.2.0  # cluster/Dockerfile, in a registry that your nodes can reach
              env:
                - {name: NVIDIA_VISIBLE_DEVICES, value: void}  # or the pod would see cards that are not its own
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            # Only the driver writes, so a ReadWriteOnce claim is enough.
            - name: data
              persistentVolumeClaim:
                claimName: jaxport
    workerGroupSpecs:
      - groupName: solvers
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: jaxport:0.2.0
                # A worker for each CPU. For GPUs, use the [cuda] image, remove `env`, and add
                # `nvidia.com/gpu: 1` to both requests and limits.
                env:
                  - {name: NVIDIA_VISIBLE_DEVICES, value: void}
                resources:
                  requests: {cpu: "8", memory: 16Gi}
                  limits: {cpu: "8", memory: 16Gi}
