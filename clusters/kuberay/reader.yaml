# A pod for copying a run folder off the volume, once the job has ended:
#
#   kubectl apply -f clusters/kuberay/reader.yaml
#   kubectl wait --for=condition=Ready pod/distributed-sa-reader
#   kubectl cp distributed-sa-reader:/results/run-1 run-1
#   kubectl delete pod distributed-sa-reader
apiVersion: v1
kind: Pod
metadata:
  name: distributed-sa-reader
spec:
  restartPolicy: Never
  containers:
    - name: reader
      image: busybox:1.36
      command: [sleep, "3600"]
      volumeMounts:
        - {name: results, mountPath: /results, readOnly: true}
  volumes:
    - name: results
      persistentVolumeClaim: {claimName: distributed-sa-results}
