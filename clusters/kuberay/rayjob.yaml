# One run on a cluster that KubeRay makes for it and removes afterwards. `authOptions` needs KubeRay 1.5.1
# or later. Set the image, then:
#
#   kubectl apply -f clusters/kuberay/results.yaml -f clusters/kuberay/rayjob.yaml
#   kubectl logs -f job/distributed-sa
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distributed-sa
spec:
  # --resume starts the run or goes on with it, so a retry loses nothing. Give each run its own folder.
  # The autoscaler adds pods until the workers fit.
  # KubeRay retries on any exit code but 0, so a run that ends without converging must give 0. Whether it
  # converged is `success` in its result.json.
  entrypoint: distributed-sa run /job/job.toml --run-dir /results/run-1 --resume --workers 32 --wait 900 --allow-unconverged
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # The head runs the driver alone.
      template:
        spec:
          securityContext:
            fsGroup: 1000 # lets the image's user write to the volume
          containers:
            - name: ray-head
              image: &image REGISTRY/my-job:1
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: results, mountPath: /results}
          volumes:
            - name: results
              persistentVolumeClaim: {claimName: distributed-sa-results}
    workerGroupSpecs:
      - groupName: simulators
        replicas: 1
        minReplicas: 1
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: *image
                resources:
                  requests: {cpu: "8", memory: 16Gi}
                  limits: {cpu: "8", memory: 16Gi}
