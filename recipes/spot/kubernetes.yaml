# Four spot workers of an open run, named spot-0 to spot-3. Set the image, RUN_STORE and RECIPE, and then:
#
#   kubectl create secret generic muloco-keys --from-env-file ~/keys.env
#   kubectl apply --filename recipes/spot/kubernetes.yaml
#
# The image needs this package and your recipe, with the folder `recipes` in its working directory. It needs
# Kubernetes 1.29 or newer. Add your cluster's nodeSelector and tolerations for spot nodes.
apiVersion: batch/v1
kind: Job
metadata:
  name: muloco-workers
spec:
  # A pod that replaces another has its index, and so its worker's name and seat.
  completionMode: Indexed
  completions: 4
  parallelism: 4
  # Two living workers must not have one name, so a pod is replaced only once it has ended.
  podReplacementPolicy: Failed
  # A worker that keeps failing, as an evicted one does, is given up. The others go on.
  backoffLimitPerIndex: 3
  podFailurePolicy:
    rules:
      # A preemption is no failure.
      - action: Ignore
        onPodConditions:
          - type: DisruptionTarget
            status: "True"
  template:
    spec:
      restartPolicy: Never
      # Time to hand in the round's work after SIGTERM.
      terminationGracePeriodSeconds: 120
      containers:
        - name: worker
          image: your-image-with-hf-muloco
          command: [accelerate, launch, --config_file, $(LAUNCH_CONFIG), --num_processes, $(GPUS), -m, hf_muloco]
          args: [train, $(RECIPE), --run_store, $(RUN_STORE), --worker_name, spot-$(INDEX), --output_dir, $(OUTPUT_DIR)]
          env:
            - {name: RUN_STORE, value: "s3://team/run"}
            - {name: RECIPE, value: team.yaml}
            - {name: LAUNCH_CONFIG, value: recipes/accelerate/fsdp.yaml}
            - {name: GPUS, value: "8"}
            - {name: OUTPUT_DIR, value: /output}
            - {name: TORCH_ELASTIC_SHUTDOWN_TIMEOUT, value: "110"}
            - name: INDEX
              valueFrom:
                fieldRef: {fieldPath: "metadata.annotations['batch.kubernetes.io/job-completion-index']"}
          envFrom:
            - secretRef: {name: muloco-keys}
          resources:
            # Checkpoints and large transfers wait in /output. A pod that passes its own limit has failed. Without the
            # limit, the node would evict it for a full disk, which counts as a preemption and would repeat without end.
            limits: {nvidia.com/gpu: "8", ephemeral-storage: 400Gi}
            requests: {ephemeral-storage: 400Gi}
          volumeMounts:
            - {name: output, mountPath: /output}
            - {name: shared-memory, mountPath: /dev/shm}
      volumes:
        # It goes with its pod, so the next one starts its inner optimizer afresh. Export the model from the store.
        - {name: output, emptyDir: {}}
        - {name: shared-memory, emptyDir: {medium: Memory}}
