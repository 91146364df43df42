import { tmpdir } from 'node:os'

const IMAGE = 'memcached:1.6-alpine'
const PORT = 11211

/** Runs memcached in a container, which testcontainers removes if this process dies. Rejects without Docker. */
export async function containerLauncher() {
  const { GenericContainer, getContainerRuntimeClient, ImageName } = await import('testcontainers')
  const docker = await getContainerRuntimeClient()
  await docker.image.pull(ImageName.fromString(IMAGE))

  class LoopbackContainer extends GenericContainer {
    /** testcontainers would publish the port on every interface. */
    async beforeContainerCreated() {
      for (const binding of Object.values(this.hostConfig.PortBindings).flat()) binding.HostIp = '127.0.0.1'
    }
  }

  return async ({ port, args, env }) => {
    const started = await new LoopbackContainer(IMAGE)
      .withExposedPorts({ container: PORT, host: port })
      // `args` and `env` may name certificates and password files in the temporary folder.
      .withBindMounts([{ source: tmpdir(), target: tmpdir(), mode: 'ro' }])
      .withUser('root')
      .withEnvironment(env)
      .withCommand(['memcached', '-u', 'root', ...args])
      .start()
    const container = docker.container.getById(started.getId())
    const isFrozen = async () => (await container.inspect()).State.Paused
    const thaw = async () => (await isFrozen()) && container.unpause()
    return {
      stop: () => thaw().then(() => started.stop({ timeout: 0 })),
      freeze: async () => (await isFrozen()) || container.pause(),
      thaw,
    }
  }
}
