# The volume for run folders. It is apart from the RayJob so that deleting the job keeps the results.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: distributed-sa-results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 5Gi
