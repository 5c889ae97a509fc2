export { azureQueueStreams } from './azure-queue-streams.ts';
export type {
  AzureQueueAccount,
  AzureQueueOutputOptions,
  AzureQueueSenderOptions,
  AzureQueueStreamsOptions,
} from './options.ts';
export { azureQueueOutput } from './output.ts';
export {
  type AzureQueueSender,
  type AzureQueueSenderStream,
  type AzureQueueSendOptions,
  azureQueueSender,
} from './sender.ts';
